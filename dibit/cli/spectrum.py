"""`dibit spectrum`."""

import csv
import io
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared import tables
from dibit.cli._shared.terminal import out, say, table, warn, write
from dibit_aggregator.answers.display.table import Room, cell
from dibit_protocol.errors import InputError
from dibit_protocol.values import Floats, Indices

if TYPE_CHECKING:
    from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum
    from dibit_aggregator.answers.spectra.track import Track
    from dibit_aggregator.answers.spectra.views import Pair

_Columns: TypeAlias = list[tuple[str, Floats | Indices]]

# The frequencies of a pair that a table shows.
_SHOWN_FREQUENCIES = 16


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
    tracking = track is not None
    limits = _parse_band(band)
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
    found: Spectrum | Track
    with o.connect(url, token, ca) as client:
        if track is None:
            found = client.spectrum(stream, **window)
            content = (
                _of_pair(found, format, pair, limits, lag) if pair else _of_all(found, format, peaks, limits)
            )
        else:
            found = client.track(stream, track, every, within=within, **window)
            content = _of_track(found, format)
    if content is not None:
        write(content, output)
    if format != "json":
        for warning in found.warnings:
            warn(warning)


def _parse_band(text: str | None) -> "Band":
    try:
        low, high = (float(end) if end.strip() else None for end in (text or ",").split(","))
    except ValueError:
        raise InputError(f"--band takes two frequencies, such as 50,1000, not {text!r}.") from None
    return low, high


def _of_all(found: "Spectrum", format: Format, peaks: int, band: "Band") -> bytes | None:
    """Gives a file's content, or prints a table. So do the next two."""
    import numpy as np

    from dibit_aggregator.answers.spectra import views

    if format == "json":
        return _as_json(views.peaks(found, peaks, band, curves=3))
    if format == "npz":
        names = ("channels", "frequencies", "density", "standard_error", "noise_floor", "counts")
        packed = io.BytesIO()
        np.savez(packed, **{name: getattr(found, name) for name in names})
        return packed.getvalue()
    if format == "csv":
        columns: _Columns = [("frequency", found.frequencies)]
        for title, values in (("density", found.power), ("noise_floor", found.noise_floor)):
            columns += [(f"{title}({name})", values[:, at]) for at, name in enumerate(found.channels)]
        return _as_csv(columns)
    tables.show(found._table(Room(lines=peaks), band), titled=True)
    return None


def _of_pair(found: "Spectrum", format: Format, names: str, band: "Band", lag: float | None) -> bytes | None:
    from dibit_aggregator.answers.spectra import views

    first, second = (found.channels[index] for index in o.find_pair(names, found.channels))
    pair = views.pair(found, first, second, band, lag)
    if format == "json":
        return _as_json(pair)
    if format == "csv":
        columns = {
            "frequency": pair.frequencies,
            "coherence": pair.coherence,
            "phase": pair.phase,
            "density_real": pair.density.real,
            "density_imag": pair.density.imag,
            "standard_error": pair.standard_error,
        }
        return _as_csv(list(columns.items()))
    say(found._title(pair.n), "bold")
    if pair.n:
        _print_delay(pair)
        _print_coherence(pair, found._unit)
    return None


def _of_track(found: "Track", format: Format) -> bytes | None:
    if format == "json":
        return _as_json(found)
    if format == "csv":
        names = ("start", "stop", "n", "frequency", "prominence", "mac")
        return _as_csv([(name, getattr(found, name)) for name in names])
    tables.show(found._table(Room()))
    return None


def _as_json(answer: object) -> bytes:
    from dibit_aggregator.answers.serialize import as_json

    return as_json(answer) + b"\n"


def _as_csv(columns: _Columns) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([name for name, _ in columns])
    for line in zip(*(values.tolist() for _, values in columns), strict=True):
        writer.writerow("" if math.isnan(value) else value for value in line)
    return file.getvalue().encode()


def _print_delay(pair: "Pair") -> None:
    first, second = pair.pair
    delay = pair.delay
    if math.isfinite(delay.seconds):
        unit = "s" if pair.sample_rate else "rows"
        in_rows = f", which is {abs(delay.samples):.3f} rows" if pair.sample_rate else ""
        say(
            f"{second} hears it {abs(delay.seconds):.6g} ± {delay.standard_error:.2g} {unit} "
            f"{'before' if delay.seconds < 0 else 'after'} {first}{in_rows}."
        )
    for warning in delay.warnings:
        warn(warning)
    if isinstance(pair.covariance, complex):
        imaginary = f" {pair.covariance.imag:+.4g}i" if pair.complex else ""
        say(f"Covariance at the lag: {cell(pair.covariance.real)}{imaginary}")


def _print_coherence(pair: "Pair", unit: str) -> None:
    import numpy as np

    coherence = np.nan_to_num(pair.coherence)
    bands = np.array_split(np.arange(len(coherence)), min(_SHOWN_FREQUENCIES, len(coherence)))
    best = [band[np.argmax(coherence[band])] for band in bands]
    lines = [(f"{pair.frequencies[at]:.6g}", pair.coherence[at], np.degrees(pair.phase[at])) for at in best]
    out.print(table([unit, "coherence", "phase (°)"], lines))
    say(f"The most coherent frequency in each of {len(bands)} bands. Get all with --format csv.", "dim")
