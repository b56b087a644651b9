"""How names, numbers and dates are written, one cell at a time."""
