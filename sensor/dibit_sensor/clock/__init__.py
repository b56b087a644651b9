"""From the times of rows to their numbers, and resampling for a sensor with a clock of its own."""
