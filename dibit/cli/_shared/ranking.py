"""Lists in the terminal come worst first. The routes' own orders break ties."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dibit.cli._shared.terminal import out, say, table
from dibit_aggregator.answers import alike
from dibit_aggregator.answers.display.table import formatted

# More would push the worst lines off the screen.
_MOST_CAUSES = 10


def worst_first(item: Mapping[str, Any]) -> tuple[bool, int, float]:
    """A sort key for whatever has a watch's state. What isn't watched follows, and then what is retired."""
    from dibit_aggregator.answers.changes.watches import STATES

    state = item.get("state")
    gravity = STATES.index(state) if state in STATES else len(STATES)
    return bool(item.get("retired")), gravity, -(item.get("score") or 0)


def worst_alert_first(alert: Mapping[str, Any]) -> tuple[int, float]:
    """Those that fire, by their scores, and then those that ended, from the latest."""
    if alert["ended"] is None:
        return 0, -(alert["score"] or 0)
    return 1, -alert["ended"]


def worst_device_first(device: Mapping[str, Any]) -> tuple[bool, int, int]:
    return bool(device.get("retired")), -device["refused"], -device["lost_rows"]


def print_with_states(
    items: Iterable[Mapping[str, Any]],
    headings: Sequence[str],
    lines: Iterable[Sequence[object]],
    left: int = 1,
) -> None:
    """A line for each item, which begins with its name. If any is watched, they gain a state and a score.

    The causes follow the table, which has no room for them.
    """
    ranked = sorted(zip(items, lines, strict=True), key=lambda line: worst_first(line[0]))
    if not any(item.get("state") for item, _ in ranked):
        out.print(table(headings, [cells for _, cells in ranked], left=left))
        return
    rows = [[*cells, item["state"], formatted(item["score"], ".2f")] for item, cells in ranked]
    shown = table([*headings, "state", "score"], rows, left=left)
    shown.columns[-2].no_wrap = True
    out.print(shown)
    causes = alike.merged((str(cells[0]), item["causes"][0]) for item, cells in ranked if item["causes"])
    for cause in causes[:_MOST_CAUSES]:
        say(cause)
    if len(causes) > _MOST_CAUSES:
        say("`dibit watch` has the other causes.")
