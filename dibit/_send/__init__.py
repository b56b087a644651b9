"""Sending recordings and growing files, each row once."""
