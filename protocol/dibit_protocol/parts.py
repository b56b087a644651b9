"""A complex channel travels and is stored as two real ones, its parts, which stand side by side."""

from collections.abc import Sequence

_ENDINGS = (".re", ".im")


def part_names(channels: Sequence[str]) -> list[str]:
    """
    >>> part_names(["a", "b"])
    ['a.re', 'a.im', 'b.re', 'b.im']
    """
    return [f"{channel}{ending}" for channel in channels for ending in _ENDINGS]


def whole_names(parts: Sequence[str]) -> list[str]:
    """The complex channels that have these parts."""
    return [part.removesuffix(_ENDINGS[0]) for part in parts[::2]]
