"""Makes frames of the rows that a killed sensor left in its spool.

They keep their run, their numbers and their dither. No frame with these numbers has left the spool, so the
dither is still unused, and if this is ever done twice the aggregator counts the rows once.
"""

from pathlib import Path

import numpy as np

from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.messages import pack, unpack_header
from dibit_sensor.delivery.outbox import Draft, Outbox
from dibit_sensor.framer import Framer


def open_outbox(spool: str | Path | None) -> Outbox:
    """An outbox in which every row is in a frame."""
    outbox = Outbox(spool)
    try:
        for run, drafts in outbox.drafts():
            frames = _encode(unpack_header(run.header), drafts)
            outbox.put(run, [(frame.row, frame.rows, pack(frame)) for frame in frames])
    except BaseException:
        outbox.close()
        raise
    return outbox


def _encode(header: Header, drafts: list[Draft]) -> list[Frame]:
    rows = np.frombuffer(b"".join(draft.body for draft in drafts), "<f8").reshape(
        -1, len(header.channels) + 1
    )
    # An online run that has no scale yet is in its warm-up, and stays there.
    framer = Framer(header.sensor, header.channels, header.scheme, warmup=len(rows) + 1, bits=drafts[0].bits)
    framer.resume(0, header.key)
    framer.header, framer.row = header, drafts[0].row
    if header.scale:
        framer.scale, framer.warmup_left = np.frombuffer(header.scale, "<f8"), 0
    return framer.encode(rows[:, :-1], rows[:, -1], detailed=any(draft.timed for draft in drafts))
