"""Moments to what users read, with its warnings. No SQL and no HTTP."""
