"""Frames to moments. No SQL and no HTTP."""
