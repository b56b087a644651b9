"""Parts of frames to moments, a few megabytes at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from dibit_aggregator.fold.from_blocks import of_blocks
from dibit_aggregator.fold.from_rows import of_rows
from dibit_aggregator.fold.moments import Moments, merge, merge_groups, stack
from dibit_protocol import codec
from dibit_protocol.decoded import Rows
from dibit_protocol.frame import Part
from dibit_protocol.scratch import keep_scratch_memory
from dibit_protocol.values import BLOCK


def chunk_rows(channels: int) -> int:
    """Rows to decode at a time: a few megabytes, and enough to outweigh the work per matrix."""
    return max(8192, 2**21 // channels // BLOCK * BLOCK)


def of_groups(groups: Sequence[Sequence[Part]], channels: int) -> Moments:
    """One moments per group. The coded parts of a group are of one run, and all groups of one scheme."""
    keep_scratch_memory()
    done: list[Moments] = []
    labels: list[int] = []
    for parts, owners in _chunks(groups, chunk_rows(channels)):
        if isinstance(decoded := codec.decode(parts), Rows):
            found, owned = of_rows(decoded), owners[:1]
        else:
            of_block = np.repeat(owners, [part.blocks for part in parts])
            found, owned = of_blocks(decoded, of_block)
        # A long group is merged as it goes, so that memory doesn't grow with its length.
        if set(owned) == set(labels[-1:]) and len(done[-1].rows) == 1:
            done[-1] = merge([done[-1], found])
            continue
        if len(set(owned)) == 1:
            found, owned = merge([found]), owned[:1]
        done.append(found)
        labels += owned
    moments = merge_groups(stack(done), np.array(labels))
    for index, group in enumerate(groups):
        for part in group:
            if (lost := part.frame.clipping(channels)) is not None:
                moments.clipped[index, :, 0] += lost * (part.stop - part.start)
    return moments


def _chunks(groups: Sequence[Sequence[Part]], most: int) -> Iterator[tuple[list[Part], list[int]]]:
    """Parts to decode together, and the group of each. Exact parts come one group at a time."""
    for exact in (False, True):
        parts: list[Part] = []
        owners: list[int] = []
        rows = 0
        for index, group in enumerate(groups):
            for whole in group:
                if (whole.frame.kind == "exact") != exact:
                    continue
                for start in range(whole.start, whole.stop, most):
                    part = Part(whole.frame, start, min(start + most, whole.stop), whole.header)
                    size = part.stop - start if exact else part.blocks * BLOCK
                    if parts and (rows + size > most or (exact and owners[-1] != index)):
                        yield parts, owners
                        parts, owners, rows = [], [], 0
                    parts.append(part)
                    owners.append(index)
                    rows += size
        if parts:
            yield parts, owners
