"""Estimates and series of them: from moments to numbers, and what users derive from those."""
