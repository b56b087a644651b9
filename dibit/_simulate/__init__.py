"""Simulated signals and sensors, and their errors against full precision."""
