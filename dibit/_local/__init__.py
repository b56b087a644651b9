"""dibit on one machine: an estimate with no server, and aggregators in a thread or a child process."""
