"""The warnings that go with an estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from dibit_aggregator.answers import alike
from dibit_aggregator.answers.covariance.readout import Readout, Readouts
from dibit_aggregator.answers.selection import Listed, is_rough
from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.arrays.record import Incident
from dibit_aggregator.fold.moments import Moments
from dibit_aggregator.fold.retention import DAY, HOUR, MINUTE, UNSET_CLOCK
from dibit_protocol.coding import assumptions
from dibit_protocol.time_text import show_duration, show_time
from dibit_protocol.values import Flags, Floats, listing

LEFT_OUT = "{:,} rows are left out, as they are stored together with rows on the other side of an edge"
_SET_CLOCK = "Have a sensor wait until its clock is set before it starts."
_FIRST_YEAR = 365 * DAY
_TIME_UNITS = ((_FIRST_YEAR, "years"), (DAY, "days"), (HOUR, "h"), (MINUTE, "min"), (1, "s"), (1e-3, "ms"))
# What a live window may lack before that is worth a warning: one bucket in five.
_USUAL_LOSS = 0.25


def about_online(channels: list[str], moments: Moments, centred: bool) -> list[str]:
    full = moments.with_gaps()
    count, mean, noise, scatter = (
        np.diagonal(field[0]) for field in (full.pairs, full.mean, full.noise, full.comoment)
    )
    lost = moments.clipped[0, :, 0]
    energy = np.maximum(scatter + count * mean * mean - noise, 0) + lost
    # Whoever asks for centring has no need of a zero mean.
    offset = np.zeros_like(mean) if centred else mean
    return assumptions.failures(channels, count=count, mean=offset, energy=energy, lost=lost, noise=noise)


def is_drowned(result: Readout | Readouts) -> Flags:
    """For each channel, whether its variance is within two standard errors of zero."""
    error, variance = (np.diagonal(each, 0, -2, -1) for each in (result.standard_error, result.covariance))
    return error > np.maximum(variance / 2, 0)


def about_noise(channels: list[str], result: Readout) -> list[str]:
    drowned = is_drowned(result)
    if not drowned.any():
        return []
    names = listing([channels[index] for index in np.flatnonzero(drowned)])
    return [
        f"The variance of {names} is within two standard errors of zero. More rows, "
        "or a longer window, will help."
    ]


def about_array(layout: Layout, channels: list[str], result: Readout) -> list[str]:
    found = {}
    counts = dict(zip(channels, np.diag(result.counts).tolist(), strict=True))
    for sensor, owned in layout.sensors.items():
        if lacking := result.n - max(counts[channel] for channel in owned):
            found[sensor] = (
                f'Sensor "{sensor}" was silent in {lacking:,} of {result.n:,} rows. Its entries rest on the '
                "other rows; `counts` gives the number for each pair. Choose a window in which it sent, "
                "and check its link unless it is retired."
            )
    return alike.merged(found.items())


def about_incidents(incidents: Sequence[Incident], period: Period | None) -> list[str]:
    """Those of an array's incidents that reach into `period`."""
    joined: dict[tuple[str, str], Incident] = {}
    for each in incidents:
        if period and each.latest >= period[0] and each.earliest <= period[1]:
            so_far = joined.get(each.sort, each.model_copy(update={"rows": 0}))
            joined[each.sort] = so_far.joined(each)
    return alike.merged((each.sensor, _about_incident(each)) for each in joined.values())


def _about_incident(incident: Incident) -> str:
    when = f"from {show_time(incident.earliest)} to {show_time(incident.latest)}"
    if not incident.against:
        remedy = _SET_CLOCK if incident.latest < UNSET_CLOCK else ""
        return (
            f'Sensor "{incident.sensor}" sent {incident.rows:,} rows after their partners had been folded, '
            f"{when}. They count for its own channels but not with those partners. Declare the array with a "
            f"longer wait. {remedy}"
        ).strip()
    seconds = abs(incident.seconds)
    size, unit = next((each for each in _TIME_UNITS if seconds >= 2 * each[0]), _TIME_UNITS[-1])
    return (
        f'Sensor "{incident.sensor}" times {incident.rows:,} rows up to {seconds / size:.3g} {unit} '
        f'{"later" if incident.seconds > 0 else "earlier"} than "{incident.against}" does, {when}. Rows are '
        f'paired by their numbers, and placed by the times of "{incident.against}". If the sensors have '
        "sample clocks of their own, these covariances are wrong: give each a sample_rate and "
        "resample=True (--resample). If they share one, set the clock that is off."
    )


def about_unset_clock(period: Period | None) -> list[str]:
    """For an array whose rows are numbered by their times."""
    if not period or not period[0] < _FIRST_YEAR < UNSET_CLOCK < period[1]:
        return []
    return [
        "Some rows are dated 1970, so a sensor began before its clock was set, and those rows can't have "
        f"met their partners. Leave them out with since. {_SET_CLOCK}"
    ]


def about_edges(rows: int, cut: Listed, live: bool) -> list[str]:
    """For a window with that many `rows`. A `live` one usually lacks a few, and is warned only of many."""
    tolerated = _USUAL_LOSS * rows if live else 0
    if cut.total <= tolerated:
        return []
    width = show_duration(int(cut.periods.width.max()))
    warning = (
        f"{LEFT_OUT.format(cut.total)}. Rows there are kept by {width}, so put the edges at multiples "
        "of that in UTC."
    )
    if is_rough(cut.periods).any():
        warning += " A sensor of dibit 1.0 places rows only roughly: upgrade it."
    return [warning]


def about_intervals(edges: Floats, warnings: list[list[str]]) -> list[str]:
    """Points to the warnings of a series' single intervals."""
    if not (warned := [index for index, each in enumerate(warnings) if each]):
        return []
    return [
        f"{len(warned):,} of {len(warnings):,} intervals have warnings of their own. In the first, from "
        f"{show_time(edges[warned[0]])}: {warnings[warned[0]][0]}"
    ]


def about_future(rows: int, latest: float, sensors: list[str]) -> list[str]:
    if not rows:
        return []
    whose = f" from {listing(sensors)}" if sensors else ""
    return [
        f"{rows:,} rows{whose} are dated in the future, up to {show_time(latest)}, and are left out of this "
        "window. Set the sensor's clock, or check the time zone of its times."
    ]


def about_delivery(
    skipped: Mapping[str, int], failed_frames: int, failed_rows: int, shared_dither: bool
) -> list[str]:
    """`skipped` has the rows that never arrived, for each sensor that has any."""
    found = []
    if skipped:
        found.append(
            f"{sum(skipped.values()):,} rows never arrived from {listing(list(skipped))}: they were skipped, "
            "lost on the way, or dropped from a full outbox. Check the link, and give the sensor a spool or "
            "a larger outbox."
        )
    if failed_frames:
        found.append(
            f"{failed_rows:,} acknowledged rows are not counted, because {failed_frames:,} frames could not "
            "be folded. They are set aside in the database; the aggregator's log gives the cause. Mend "
            "that and restart it, and they are tried again."
        )
    if shared_dither:
        found.append(
            "Two runs share a dither key, so their noise is not independent and the standard errors may be "
            "too small. Give each sensor its own name, or leave the seed unset."
        )
    return found
