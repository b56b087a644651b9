"""When the online scheme's two assumptions have failed. The sensor and the aggregator judge alike."""

import numpy as np

from dibit_protocol.kinds.online import REPORTED_LOSS
from dibit_protocol.values import Flags, Floats, listing

# A tenth, less what may have gone unreported in each frame.
_LOST_SHARE = 0.1 - REPORTED_LOSS
_MEAN_SHARE = 0.1
# Standard errors from zero: chance gets there less than once in ten million tries.
_MEAN_SIGNIFICANCE = 5.5
_REMEDY = 'Send to a new stream with scheme="adaptive" (--scheme adaptive).'


def failures(
    channels: list[str],
    *,
    count: Floats,
    mean: Floats,
    energy: Floats,
    lost: Floats,
    noise: Floats | float = 0,
) -> list[str]:
    """A warning for each assumption that fails: that little is clipped, and that the mean is zero.

    The arrays are shaped (channels,). `energy`, `lost` and `noise` are sums over `count` values.
    """
    found = []
    clipped = lost > _LOST_SHARE * energy
    clipped &= lost > 0
    if clipped.any():
        worst = np.max(lost[clipped] / np.maximum(energy, lost)[clipped])
        found.append(
            f"Clipping has cost {_named(channels, clipped)} up to {worst:.0%} of the energy: the signal "
            f"outgrew the scale from its warm-up, so the estimate is too small. {_REMEDY}"
        )
    # Student's t for the mean has t² = offset·(count − 1) / scatter.
    offset = count * mean * mean
    scatter = np.maximum(energy + noise - offset, 0)
    shifted = (offset > _MEAN_SHARE * energy) & (offset * (count - 1) > _MEAN_SIGNIFICANCE**2 * scatter)
    shifted &= count >= 16
    if shifted.any():
        found.append(
            f"The mean of {_named(channels, shifted)} is far from zero, but the online scheme assumes zero: "
            f"its estimate is a second moment and not the covariance. {_REMEDY}"
        )
    return found


def _named(channels: list[str], flags: Flags) -> str:
    names = [channels[index] for index in np.flatnonzero(flags)]
    noun = "channels" if len(names) > 1 else "channel"
    return f"{noun} {listing(names, 64)}"
