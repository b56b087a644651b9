"""Makes frames of the rows that a killed sensor left in its spool.

They keep their run, their numbers and their dither. No frame with these numbers has left the spool, so the
dither is still unused, and if this is ever done twice the aggregator counts the rows once.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.messages import pack, unpack_header
from dibit_sensor.delivery.outbox import Draft, Outbox
from dibit_sensor.framer import Framer


def open_outbox(spool: str | Path | None, warn: Callable[[str], None]) -> Outbox:
    """An outbox in which every row is in a frame."""
    outbox = Outbox(spool, warn)
    try:
        for run, drafts in outbox.drafts():
            header = unpack_header(run.header)
            frames = [frame for some in _consecutive(header, drafts) for frame in _encode(header, some)]
            outbox.put(run, [(frame.row, frame.rows, pack(frame)) for frame in frames])
    except BaseException:
        outbox.close()
        raise
    return outbox


def _consecutive(header: Header, drafts: list[Draft]) -> Iterator[list[Draft]]:
    """Drafts whose rows follow each other, which is all of them unless damage has taken some."""
    row_bytes = 8 * (len(header.channels) + 1)
    start = 0
    for index, draft in enumerate(drafts[:-1]):
        if draft.row + len(draft.body) // row_bytes != drafts[index + 1].row:
            yield drafts[start : index + 1]
            start = index + 1
    yield drafts[start:]


def _encode(header: Header, drafts: list[Draft]) -> list[Frame]:
    packed = b"".join(draft.body for draft in drafts)
    rows = np.frombuffer(packed, "<f8").reshape(-1, len(header.channels) + 1)
    # An online run that has no scale yet is in its warm-up, and stays there.
    framer = Framer(header.sensor, header.channels, header.scheme, warmup=len(rows) + 1, bits=drafts[0].bits)
    framer.resume(0, header.key)
    framer.header = header
    framer.row = drafts[0].row
    if header.scale:
        framer.scale = np.frombuffer(header.scale, "<f8")
        framer.warmup_left = 0
    return framer.encode(rows[:, :-1], rows[:, -1], detailed=any(draft.timed for draft in drafts))
