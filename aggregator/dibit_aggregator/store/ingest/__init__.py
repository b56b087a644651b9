"""Taking in frames and packets, each exactly once."""
