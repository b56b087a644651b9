"""Which format a recording has, and a reader for each."""
