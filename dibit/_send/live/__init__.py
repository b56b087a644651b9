"""Sending what devices measure as it comes: from a broker, a serial port or a pipe."""
