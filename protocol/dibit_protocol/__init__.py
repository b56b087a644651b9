"""Dither, quantizers, bit packing, frames and messages. Bytes and arrays only: no I/O."""
