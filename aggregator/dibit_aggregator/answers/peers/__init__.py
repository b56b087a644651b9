"""Each sensor of a pooled stream, held against the others."""
