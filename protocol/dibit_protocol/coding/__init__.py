"""What the kinds of frame are built from: dither, quantizers, ranges, and the codes of gaps and times."""
