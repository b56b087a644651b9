"""Taking the rows of a period back out of a stream."""
