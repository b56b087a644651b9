"""Telling receivers of alerts."""
