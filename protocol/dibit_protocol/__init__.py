"""Dither, quantizers, bit packing, frames and messages. Bytes and arrays only: no I/O."""

from dibit_protocol.names import finder

# Here, because every other package imports this one, whichever of them a program or a pickle names first.
finder.install()
