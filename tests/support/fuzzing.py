"""Teaches Schemathesis to send the frames route its binary bodies."""

import msgpack
import schemathesis


@schemathesis.serializer("application/msgpack")
def as_msgpack(_context, value):
    return value if isinstance(value, bytes) else msgpack.packb(ascii(value))
