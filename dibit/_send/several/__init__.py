"""Several files as one recording: in order of time, read alike, and each row once."""
