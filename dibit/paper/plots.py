"""Draws the three figures. The only module that needs matplotlib."""

import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from PIL import Image

from dibit.paper.experiments import CHANNELS, ROWS, Panel, Results
from dibit.paper.methods import ADAPTIVE, SAMPLE, Method, online, parameter_free

_HAT, _TILDE = r"\hat{\Sigma}", r"\tilde{\Sigma}"
# Symbol, colour and marker. A family shares a hue, and markers tell all apart without colour.
_LOOKS: dict[Method, tuple[str, str, str]] = {
    Method("sign_dithered"): (rf"${_HAT}_\mathrm{{na}}$", "#CC79A7", "s"),
    Method("sign_running_scale"): (rf"${_HAT}_\mathrm{{a}}$", "#0072B2", "^"),
    Method("two_bit"): (rf"${_TILDE}_\mathrm{{2b}}$", "#E69F00", "D"),
    parameter_free(1): (f"${_TILDE}$", "#9CC7E6", "v"),
    parameter_free(0.9): (f"${_TILDE}(0.9)$", "#5FA6D6", "^"),
    parameter_free(0.7): (f"${_TILDE}(0.7)$", "#2777B8", "P"),
    parameter_free(0.5): (f"${_TILDE}(0.5)$", "#0A3A78", "o"),
    online(0.5): (rf"${_TILDE}_\mathrm{{on}}(0.5)$", "#F0B34C", "s"),
    online(0.7): (rf"${_TILDE}_\mathrm{{on}}(0.7)$", "#D55E00", "D"),
    online(1): (rf"${_TILDE}_\mathrm{{on}}(1)$", "#7F3B08", "X"),
    ADAPTIVE: ("adaptive (dibit)", "#009E73", "*"),
    SAMPLE: (f"${_HAT}$, full precision", "#000000", ""),
}
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.handleheight": 1.5,
    "legend.handlelength": 2.4,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
}
# Thin markers need more room to look as large as the others.
_MARKER_SIZES = {"*": 6.5, "P": 4.5, "X": 4.5}
_DPI = 150
_ERROR = "Mean operator-norm error"


def draw(results: Results, out: Path) -> list[Path]:
    """Write figure1.png to figure3.png, and return their paths."""
    paths = [out / f"figure{number}.png" for number in (1, 2, 3)]
    with mpl.rc_context(_STYLE):
        figures = _figure1(results.figure1), _figure2(results.figure2), _figure3(results.figure3[0])
        for figure, path in zip(figures, paths, strict=True):
            _save(figure, path)
    return paths


def _save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=_DPI)
    # A palette takes a third of the bytes, and line art looks the same in it.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _figure1(panels: list[Panel]) -> Figure:
    figure = Figure(figsize=(11, 5.1), layout="constrained")
    for letter, axes, panel in zip("abc", figure.subplots(1, 3), panels, strict=True):
        for estimator in ("sign_running_scale", "sign_dithered", "two_bit"):
            symbol, colour, marker = _LOOKS[Method(estimator)]
            points = panel.of(estimator)
            best = panel.best(estimator)
            axes.plot(
                [point.method.setting for point in points],
                [point.error for point in points],
                color=colour,
                marker=marker,
                markersize=6,
                markevery=[points.index(best)],
                label=f"{symbol}: {best.error:.2f} at $C$ = {best.method.setting:.2f}",
            )
        for method, dashes in ((ADAPTIVE, "-."), (SAMPLE, "-")):
            symbol, colour, _ = _LOOKS[method]
            error = panel.errors(method)[0]
            axes.axhline(error, color=colour, linestyle=dashes, label=f"{symbol}: {error:.2f}")
        axes.set_ylim(0.8 * panel.errors(SAMPLE)[0], 1.25 * panel.of("sign_dithered")[0].error)
        _finish(axes, panel, f"({letter})  ")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), labelspacing=0.15)
    figure.axes[0].set_ylabel(_ERROR)
    return figure


def _figure2(panels: list[Panel]) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    for letter, axes, panel in zip("abcdef", figure.subplots(2, 3).flat, panels, strict=True):
        _curves(axes, panel)
        _finish(axes, panel, f"({letter})  ")
    for axes in figure.axes[::3]:
        axes.set_ylabel(_ERROR)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _figure3(panel: Panel) -> Figure:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    _curves(axes, panel)
    _finish(axes, panel, "")
    axes.set_ylabel(_ERROR)
    figure.legend(loc="outside right center")
    return figure


def _curves(axes: Axes, panel: Panel) -> None:
    sizes = [getattr(point, panel.axis) for point in panel.of("sample")]
    for method in dict.fromkeys(point.method for point in panel.points):
        symbol, colour, marker = _LOOKS.get(method) or _LOOKS[Method(method.estimator)]
        label = symbol if method in _LOOKS else f"{symbol}, best $C$"
        size = _MARKER_SIZES.get(marker, 4)
        axes.plot(sizes, panel.errors(method), color=colour, marker=marker, markersize=size, label=label)
    twice = 2 * panel.errors(SAMPLE)
    axes.plot(
        sizes, twice, color="black", linestyle="--", linewidth=1.1, label=f"twice the error of ${_HAT}$"
    )


def _finish(axes: Axes, panel: Panel, prefix: str) -> None:
    fixed = {"C": f"$n$ = {ROWS}, $d$ = {CHANNELS}", "n": f"$d$ = {CHANNELS}", "d": f"$n$ = {ROWS}"}
    axes.set_title(f"{prefix}{panel.case},  {fixed[panel.axis]}")
    axes.set_xlabel({"C": "Dither constant $C$", "n": "Rows $n$", "d": "Channels $d$"}[panel.axis])
    # Logarithmic, so that equal ratios of error are equal gaps.
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 25 * low else (1, 2, 3, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
