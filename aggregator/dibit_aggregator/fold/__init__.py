"""Folding, which turns frames into moments and spectra. No SQL and no HTTP."""
