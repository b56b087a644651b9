"""How many faults `changes` catches, and how often it alarms for nothing."""
