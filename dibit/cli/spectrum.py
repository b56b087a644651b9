"""`dibit spectrum`."""

import csv
import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared.terminal import caution, cell, out, say, table
from dibit.cli.series import find_pair
from dibit_protocol.errors import InputError

if TYPE_CHECKING:
    from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum
    from dibit_aggregator.answers.spectra.track import Track

# The channels of a shape, and the frequencies of a pair, that a table shows.
_SHOWN_CHANNELS, _SHOWN_FREQUENCIES = 6, 16


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    npz = "npz"


def spectrum(
    stream: o.Stream,
    peaks: Annotated[int, typer.Option(help="The most peaks to show.", min=1)] = 12,
    pair: Annotated[
        str | None, typer.Option(metavar="A,B", help="Show two channels' delay, coherence and phase.")
    ] = None,
    lag: Annotated[float | None, typer.Option(help="Seconds, at which to give a pair's covariance.")] = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="The frequencies for peaks or a delay.")
    ] = None,
    track: Annotated[
        float | None, typer.Option(metavar="HZ", help="Follow the mode near this frequency over time.")
    ] = None,
    within: Annotated[
        float | None, typer.Option(help="How far from that frequency to look.", show_default="15% of it")
    ] = None,
    every: Annotated[str | None, typer.Option(help="The length of a track's intervals, such as 30m.")] = None,
    format: Annotated[
        Format,
        typer.Option(help="json and csv have a line or an item for each frequency; npz has the matrix."),
    ] = Format.table,
    output: Annotated[
        Path | None, typer.Option("--out", "-o", help="Write json, csv or npz to this file.")
    ] = None,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Print a spectrum's peaks, a pair's delay and coherence, or a mode's frequency over time."""
    tracking, limits = track is not None, _parse_band(band)
    for wrong, remedy in (
        (output and format == "table", "--out needs --format json, csv or npz."),
        (format == "npz" and not output, "npz is binary. Pass --out FILE."),
        (format == "npz" and (pair or tracking or band), "npz holds the whole matrix. Choose json or csv."),
        (tracking and (pair or band), "--track goes with neither --pair nor --band. It takes --within."),
        (not tracking and (every or within), "--every and --within need --track HZ."),
        (lag is not None and not pair, "--lag needs --pair A,B."),
    ):
        if wrong:
            raise InputError(remedy)
    window: dict[str, Any] = {"last": last, "since": since, "until": until, "sensor": sensor}
    with o.connect(url, token, ca) as client:
        found: Spectrum | Track = (
            client.spectrum(stream, **window)
            if track is None
            else client.track(stream, track, every, within=within, **window)
        )
    content, columns = _describe(found, format, peaks, pair, limits, lag)
    if format == "table":
        (_print_track if tracking else _print_pair if pair else _print_peaks)(content)
    else:
        (output.write_bytes if output else sys.stdout.buffer.write)(_as_file(format, content, columns))
    for warning in found.warnings if format != "json" else ():
        caution(warning)


def _parse_band(text: str | None) -> "Band":
    try:
        low, high = (float(end) if end.strip() else None for end in (text or ",").split(","))
    except ValueError:
        raise InputError(f"--band takes two frequencies, such as 50,1000, not {text!r}.") from None
    return low, high


def _describe(
    found: "Spectrum | Track", format: Format, peaks: int, pair: str | None, band: "Band", lag: float | None
) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    """What the route gives, and the columns of a CSV."""
    from dibit_aggregator.answers.spectra import views
    from dibit_aggregator.answers.spectra.track import Track

    if isinstance(found, Track):
        names = ("start", "stop", "n", "frequency", "prominence", "mac")
        return vars(found), [(name, getattr(found, name)) for name in names]
    if format == "npz":
        names = ("channels", "frequencies", "density", "standard_error", "noise_floor", "counts")
        return {name: getattr(found, name) for name in names}, []
    columns = [("frequency", found.frequencies)]
    if pair:
        first, second = (found.channels[index] for index in find_pair(pair, found.channels))
        content = views.pair(found, first, second, band, lag)
        shown = ("coherence", "phase", "density_real", "density_imag", "standard_error")
        return content, columns + [(name, content[name]) for name in shown]
    for title, values in (("density", found.power), ("noise_floor", found.noise_floor)):
        columns += [(f"{title}({name})", each) for name, each in zip(found.channels, values.T, strict=True)]
    return views.peaks(found, peaks, band, curves=3), columns


def _as_file(format: Format, content: dict[str, Any], columns: list[tuple[str, Any]]) -> bytes:
    import numpy as np

    from dibit_aggregator.answers.serialize import as_json

    if format == "json":
        return as_json(content) + b"\n"
    if format == "npz":
        packed = io.BytesIO()
        np.savez(packed, **content)
        return packed.getvalue()
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([name for name, _ in columns])
    for line in zip(*(values.tolist() for _, values in columns), strict=True):
        writer.writerow(value if value == value else "" for value in line)
    return file.getvalue().encode()


def _heading(content: dict[str, Any]) -> tuple[str, str]:
    """Prints the heading, and returns the units of frequency and of time."""
    units = ("Hz", "s") if content["sample_rate"] else ("cycles per row", "rows")
    step = content["frequencies"][1] - content["frequencies"][0]
    say(
        f"{content['stream']}: {content['n']:,} segments of {content['segment']:,} rows, "
        f"with frequencies {step:.4g} {units[0]} apart",
        "bold",
    )
    return units


def _print_peaks(content: dict[str, Any]) -> None:
    import numpy as np

    from dibit_aggregator.answers.serialize import from_parts

    unit, lines = _heading(content)[0], []
    for peak in content["peaks"]:
        shape = np.nan_to_num(from_parts(peak, "standardized"))
        largest = np.sort(np.argsort(-np.abs(shape))[:_SHOWN_CHANNELS])
        parts = (
            f"{content['channels'][at]} {abs(shape[at]):.2f}∠{np.angle(shape[at], True):z.0f}°"
            for at in largest
        )
        lines.append((f"{peak['frequency']:.6g}", ", ".join(parts), f"{peak['prominence']:.1f}"))
    if lines:
        out.print(table([unit, "shape, in units of each channel's spread", "prominence (dB)"], lines, left=2))
    elif content["n"]:
        say("No peak stands clear of chance.")


def _print_pair(content: dict[str, Any]) -> None:
    import numpy as np

    (first, second), delay, (hertz, seconds) = content["pair"], content["delay"], _heading(content)
    if not content["n"]:
        return
    if np.isfinite(delay["seconds"]):
        say(
            f"{second} hears it {abs(delay['seconds']):.6g} ± {delay['standard_error']:.2g} {seconds} "
            f"{'before' if delay['seconds'] < 0 else 'after'} {first}"
            + f", which is {abs(delay['samples']):.3f} rows" * bool(content["sample_rate"])
            + "."
        )
    for warning in delay["warnings"]:
        caution(warning)
    if "covariance_real" in content:
        imaginary = f" {content['covariance_imag']:+.4g}i" * content["complex"]
        say(f"Covariance at the lag: {cell(float(content['covariance_real']))}{imaginary}")
    coherence = np.nan_to_num(content["coherence"])
    bands = np.array_split(np.arange(len(coherence)), min(_SHOWN_FREQUENCIES, len(coherence)))
    lines = [
        (
            f"{content['frequencies'][at]:.6g}",
            float(content["coherence"][at]),
            np.degrees(content["phase"][at]),
        )
        for at in (band[np.argmax(coherence[band])] for band in bands)
    ]
    out.print(table([hertz, "coherence", "phase (°)"], lines))
    say(f"The most coherent frequency in each of {len(bands)} bands. Get all with --format csv.", "dim")


def _print_track(content: dict[str, Any]) -> None:
    from dibit_protocol.time_text import show_time

    columns = (content[name].tolist() for name in ("start", "n", "frequency", "prominence", "mac"))
    lines = [
        (show_time(start), n, f"{frequency:.6g}" if frequency == frequency else None, *rest)
        for start, n, frequency, *rest in zip(*columns, strict=True)
    ]
    out.print(table(["start", "segments", "frequency", "prominence (dB)", "MAC"], lines))
