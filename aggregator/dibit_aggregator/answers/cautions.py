"""The warnings that go with an estimate."""

from typing import Any

import numpy as np

from dibit_aggregator.answers.covariance import Readout
from dibit_aggregator.fold.layout import Layout
from dibit_aggregator.fold.moments import Moments
from dibit_protocol import assumptions
from dibit_protocol.values import listing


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


def about_noise(channels: list[str], result: Readout) -> list[str]:
    drowned = np.diag(result.standard_error) > np.maximum(np.diag(result.covariance) / 2, 0)
    if not drowned.any():
        return []
    names = listing([channels[index] for index in np.flatnonzero(drowned)])
    return [
        f"The variance of {names} is within two standard errors of zero. More rows, "
        "or a longer window, will help."
    ]


def about_array(layout: Layout, channels: list[str], result: Readout, late: dict[str, int]) -> list[str]:
    found = []
    counts = dict(zip(channels, np.diag(result.counts).tolist(), strict=True))
    for sensor, owned in layout.sensors.items():
        if lacking := result.n - max(counts[channel] for channel in owned):
            found.append(
                f'Sensor "{sensor}" was silent in {lacking:,} of {result.n:,} rows. Its entries rest on the '
                "other rows; `counts` gives the number for each pair."
            )
        if rows := late.get(sensor):
            found.append(
                f'Sensor "{sensor}" sent {rows:,} rows after their partners had been folded, '
                "so they count for "
                "its own channels but not with those partners. Declare the array with a longer wait."
            )
    return found


def about_delivery(
    sensors: list[dict[str, Any]], failed_frames: int, failed_rows: int, shared_dither: bool
) -> list[str]:
    found = []
    if skipping := [sensor for sensor in sensors if sensor["skipped_rows"]]:
        rows = sum(sensor["skipped_rows"] for sensor in skipping)
        names = listing([sensor["sensor"] for sensor in skipping])
        found.append(
            f"{rows:,} rows never arrived from {names}: they were skipped, or dropped from a full outbox."
        )
    if failed_frames:
        found.append(
            f"{failed_rows:,} acknowledged rows are not counted, "
            f"because {failed_frames:,} frames could not be "
            "folded. They are set aside in the database; the aggregator's log gives the cause."
        )
    if shared_dither:
        found.append(
            "Two runs share a dither key, so their noise is not independent and the standard errors may be "
            "too small. Give each sensor its own name, or leave the seed unset."
        )
    return found
