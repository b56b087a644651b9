"""What a bucket may hold, and all that filing and reading need to know of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from dibit_aggregator.fold import moments, spectra
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.fold.spectra import Shape, Spectra
from dibit_protocol.values import Floats, Indices

MOMENTS, SPECTRA = "moments", "spectra"

Stack = TypeVar("Stack", Moments, Spectra)


@dataclass(frozen=True)
class Content(Generic[Stack]):
    name: str
    size: int
    """Bytes of a bucket."""
    load: Callable[[Sequence[bytes]], list[Stack]]
    dump: Callable[[Stack], list[bytes]]
    merge: Callable[[list[Stack], Indices], Stack]
    """One for each distinct label, in rising order."""
    counts: Callable[[Stack], Floats]
    """The rows or segments in each of a stack."""


def of_moments(channels: int, gaps: bool = False) -> Content[Moments]:
    return Content(
        MOMENTS,
        moments.size_in_bytes(channels, gaps),
        lambda blobs: [moments.from_blobs(blobs, channels)],
        moments.to_blobs,
        lambda stacks, labels: moments.merge_groups(moments.stack(stacks), labels),
        lambda stack: stack.rows.ravel(),
    )


def of_spectra(shape: Shape) -> Content[Spectra]:
    return Content(
        SPECTRA,
        shape.size,
        lambda blobs: [spectra.from_blob(blob, shape) for blob in blobs],
        spectra.to_blobs,
        lambda stacks, labels: spectra.merge_groups(stacks, labels, shape),
        lambda stack: stack.counts,
    )
