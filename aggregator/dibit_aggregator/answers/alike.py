"""One warning in place of many that differ only in their sensor and their figures."""

import re
from collections.abc import Iterable

from dibit_protocol.values import listing

# A number or a time, unless it is part of a name.
_NAME_OR_FIGURE = re.compile(r'("[^"]*")|(?<![\w.])\d(?:[\w:.,+-]*\w)?')
# Two are quickly read, and each keeps its own figures.
_FEWEST_MERGED = 3


def merged(warnings: Iterable[tuple[str | None, str]]) -> list[str]:
    """From pairs of a sensor, or None for the whole stream, and a warning.

    >>> merged([("a", "Only 3 rows."), ("b", "Only 1,200 rows."), ("c", "No clock."), ("d", "Only 9 rows.")])
    ['a: Only 3 rows. Likewise for "b", "d".', 'c: No clock.']
    """
    groups: dict[tuple[bool, str], list[tuple[str, str]]] = {}
    for sensor, warning in dict.fromkeys(warnings):
        key = (True, _gist(sensor, warning)) if sensor else (False, warning)
        groups.setdefault(key, []).append((sensor or "", warning))
    found = []
    for group in groups.values():
        (first, warning), *rest = group
        others = [sensor for sensor, _ in rest]
        if len({first, *others}) == len(group) >= _FEWEST_MERGED:
            found.append(f"{_named(first, warning).rstrip('.')}. Likewise for {listing(others)}.")
        else:
            found += [_named(*each) for each in group]
    return found


def _gist(sensor: str, warning: str) -> str:
    return _NAME_OR_FIGURE.sub(lambda match: match[1] or "#", warning.replace(f'"{sensor}"', '""'))


def _named(sensor: str, warning: str) -> str:
    return warning if not sensor or f'"{sensor}"' in warning else f"{sensor}: {warning}"
