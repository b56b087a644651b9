"""Delimited text: lines, cells, headers, footers and the spelling of numbers."""
