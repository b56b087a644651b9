"""Spectra: densities, the modes and delays found in them, and a mode's track over time."""
