"""Pictures of plain numbers. matplotlib is optional, so it is loaded only when one is drawn."""

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple

import numpy as np

from dibit_aggregator.answers.display.table import colours
from dibit_protocol.errors import DibitError, InputError
from dibit_protocol.values import Flags, Floats, listing, printable

# Beyond these, numbers in the cells, names on the axes and lines in one panel can't be read.
_NUMBERED = 12
_NAMED = 40
MOST_LINES = 10
# The share of an axis that a peak's label takes.
_LABEL_SHARE = 0.07
_ALARM = "#b2182b"


class Ribbon(NamedTuple):
    """A line, with `reach` shaded on each side of it. Both are shaped (times,)."""

    label: str
    middle: Floats
    reach: Floats


def chosen(names: list[str], channels: Sequence[str]) -> list[int]:
    """The places of `channels` among the names, or of all if there are none."""
    if unknown := [str(name) for name in channels if name not in names]:
        raise InputError(f"There is no channel {listing(unknown)} among {listing(names, 20)}.")
    return [names.index(name) for name in channels or names]


def heat_map(title: str, names: list[str], values: Floats) -> Any:
    """`values` lie within ±1, and are shaped (names, names)."""
    [axes] = _panels(1, title, (7, 5.5))
    axes.figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), ax=axes)
    if len(names) <= _NAMED:
        labels = [_plain(name) for name in names]
        axes.set_xticks(range(len(names)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(names)), labels)
    if len(names) <= _NUMBERED:
        for row, column in np.argwhere(~np.isnan(values)):
            value = values[row, column]
            axes.text(column, row, f"{value:z.2f}", ha="center", va="center", color=colours(value)[0], size=8)
    return axes


def ribbons(title: str, times: Floats, zone: tzinfo, shown: list[Ribbon]) -> Any:
    """A panel for each."""
    panels = _panels(len(shown), title, (8, 2 + 1.1 * len(shown)))
    moments = _dated(panels[-1], times, zone)
    for axes, (label, middle, reach) in zip(panels, shown, strict=True):
        axes.fill_between(moments, middle - reach, middle + reach, alpha=0.25, linewidth=0)
        axes.plot(moments, middle, marker=".", markersize=3)
        axes.set_ylabel(_plain(label))
    return panels if len(panels) > 1 else panels[0]


def levels(
    title: str, frequencies: Floats, unit: str, curves: Floats, labels: list[str], floor: Floats
) -> Any:
    """In dB. `curves` are shaped (frequencies, labels)."""
    [axes] = _panels(1, title)
    lines = axes.plot(frequencies, curves, linewidth=1)
    lines += axes.plot(frequencies, floor, color="grey", linestyle="--", linewidth=1)
    _legend(axes, lines, [*labels, "noise floor"])
    axes.set(xlabel=unit, ylabel="dB")
    return axes


def mark_peaks(axes: Any, peaks: list[tuple[float, float]], extent: float) -> None:
    """Each is a frequency and a level. Where labels would overlap, the first keeps its own."""
    axes.plot([frequency for frequency, _ in peaks], [level for _, level in peaks], "k.", markersize=4)
    labelled: list[float] = []
    for frequency, level in peaks:
        if all(abs(frequency - other) > _LABEL_SHARE * extent for other in labelled):
            labelled.append(frequency)
            axes.annotate(
                f"{frequency:.4g}",
                (frequency, level),
                (0, 4),
                textcoords="offset points",
                ha="center",
                size=8,
            )


def over_time(title: str, times: Floats, values: Floats, label: str) -> Any:
    [axes] = _panels(1, title)
    axes.plot(_dated(axes, times), values, marker=".")
    axes.set_ylabel(label)
    return axes


def scores(title: str, times: Floats, values: Floats, marked: Flags) -> Any:
    [axes] = _panels(1, title)
    moments = np.array(_dated(axes, times))
    lines = axes.plot(moments, values, marker=".", markersize=3, linewidth=1)
    lines += axes.plot(moments[marked], values[marked], "o", color=_ALARM, markersize=4)
    lines.append(axes.axhline(1, color="grey", linestyle="--", linewidth=1))
    _legend(axes, lines, ["score", "changed", "limit"])
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(ylabel="score", ylim=(0, None))
    return axes


def ranking(title: str, names: list[str], values: Floats) -> Any:
    """Bars for the first of some falling scores."""
    names, values = names[:_NAMED], values[:_NAMED]
    [axes] = _panels(1, title, (7, 1.5 + 0.2 * len(names)))
    axes.barh(range(len(names)), values, color=np.where(values > 1, _ALARM, "grey"))
    axes.set_yticks(range(len(names)), map(_plain, names))
    axes.invert_yaxis()
    axes.axvline(1, color="grey", linestyle="--", linewidth=1)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="score")
    return axes


def _matplotlib() -> Any:
    try:
        import matplotlib.dates
        import matplotlib.pyplot
    except ImportError:
        raise DibitError(
            'plot needs matplotlib, which the extra "plot" brings: pip install ".[plot]"'
        ) from None
    return matplotlib


def _plain(text: str) -> str:
    """matplotlib would read what lies between dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def _panels(count: int, title: str, size: tuple[float, float] = (8, 3.5)) -> Any:
    pyplot = _matplotlib().pyplot
    _, axes = pyplot.subplots(count, figsize=size, sharex=True, layout="constrained", squeeze=False)
    axes[0, 0].set_title(_plain(title), loc="left")
    for each in axes[:, 0]:
        each.spines[["top", "right"]].set_visible(False)
    return axes[:, 0]


def _dated(axes: Any, seconds: Floats, zone: tzinfo = UTC) -> list[datetime]:
    dates = _matplotlib().dates
    locator = dates.AutoDateLocator(tz=zone)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=zone))
    return [datetime.fromtimestamp(each, zone) for each in seconds]


def _legend(axes: Any, lines: list[Any], labels: list[str]) -> None:
    # Given outright, as matplotlib would hide a name that begins with an underscore.
    axes.legend(lines, map(_plain, labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
