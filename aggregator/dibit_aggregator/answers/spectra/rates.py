"""The rate in which a spectrum's frequencies are given, and whether the times of its rows bear it out."""

import math

from dibit_aggregator.fold.rates import Timing
from dibit_protocol.errors import RefusedError

# Crystals are well within this share of their rate.
_TOLERANCE = 0.002
# Standard errors by which the rows' mean spacing must be off, for jitter not to be the cause.
_SIGNIFICANT = 4
# A pause spoils one or two segments, which matters once they are this share of all.
_PAUSED_SHARE = 0.1
# A spectrum's warnings reach a client as text, so those that hold for its delays too are known by these.
_DELAYS_IN_DOUBT = "delays may be wrong"
_DELAYS_OFF = "delays are off by as much"


def rate_of(timing: Timing, segments: int, assumed: float | None) -> float | None:
    """The rate that the sensors of all these segments state, or else the `assumed` one."""
    if not timing.stated:
        return assumed
    rates = {timing.slowest, timing.fastest}
    if assumed and timing.stated < segments:
        rates.add(assumed)
    if len(rates) > 1:
        raise RefusedError(
            f"These rows came at {min(rates):g} and at {max(rates):g} rows per second, and one spectrum "
            "can't hold both. Choose a sensor (--sensor) or a window with one rate. Once the stream is "
            "declared with sample_rate= (--sample-rate), it keeps other rates out.",
            409,
        )
    return timing.fastest if timing.stated >= segments else assumed


def about_rate(timing: Timing, rate: float | None) -> list[str]:
    if not rate:
        return [
            "The stream has no sample rate, so frequencies are in cycles per row, and delays in rows. Rows "
            "of different rates show one tone at several frequencies. "
            "Declare one with sample_rate= (--sample-rate)."
        ]
    remedy = "Give the sensor a sample_rate and resample=True (--sample-rate and --resample)."
    warnings = []
    if timing.strays:
        warnings.append(
            f"{timing.strays:,.0f} segments are left out, as the times of their rows show another rate than "
            f"the stream's {rate:g} rows per second. {remedy}"
        )
    steps, paused = timing.steady, timing.paused
    if paused.segments and steps.total * rate < steps.segments / 2:
        # Times that stand still and then leap are coarse stamps, and the leaps are no pauses.
        steps = steps.plus(paused)
    elif paused.segments > max(_PAUSED_SHARE * (steps.segments + paused.segments), 1):
        warnings.append(
            f"In {paused.segments:,.0f} segments the times leap, but the rows are taken to be evenly spaced, "
            f"so frequencies and {_DELAYS_IN_DOUBT}. {remedy}"
        )
    if steps.segments > 1 and steps.total > 0:
        period = steps.total / steps.segments
        variance = max(steps.squares / steps.segments - period**2, 0)
        doubt = _SIGNIFICANT * math.sqrt(variance / (steps.segments - 1))
        if abs(period - 1 / rate) > max(doubt, _TOLERANCE / rate):
            side = "high" if period * rate > 1 else "low"
            warnings.append(
                f"By their times, the rows came at {1 / period:.4g} per second on average, and not at "
                f"{rate:g}. Rows are missing or the rate is another, so frequencies are about "
                f"{abs(period * rate - 1):.1%} too {side}, and {_DELAYS_OFF}. {remedy}"
            )
    return warnings


def about_delays(warnings: list[str]) -> list[str]:
    """Those of a spectrum's warnings that its delays share."""
    return [warning for warning in warnings if _DELAYS_IN_DOUBT in warning or _DELAYS_OFF in warning]
