"""Folding stored frames into buckets, and reading those back."""
