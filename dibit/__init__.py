"""Live covariance from sensors at two bits per value.

`Sensor` sends rows, `Client` reads what an aggregator makes of them, and `estimate` does both for rows in
memory. `estimators` has the paper's methods.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dibit_protocol.errors import (
    DibitError,
    DibitWarning,
    InputError,
    LimitError,
    ProtocolError,
    RecordingError,
    RefusedError,
    StorageError,
    UndeliveredError,
    UnreachableError,
)

if TYPE_CHECKING:
    from dibit import estimators
    from dibit.client import Client
    from dibit.notebook import Aggregator, estimate
    from dibit.packets import PacketEncoder
    from dibit_aggregator.answers.changes import Change, Changes
    from dibit_aggregator.answers.delays import Delay
    from dibit_aggregator.answers.estimate import Estimate
    from dibit_aggregator.answers.hermitian import ComplexEstimate
    from dibit_aggregator.answers.modes import Peak
    from dibit_aggregator.answers.series import Series
    from dibit_aggregator.answers.spectrum import Spectrum
    from dibit_aggregator.answers.track import Track
    from dibit_protocol.packets.device import Device
    from dibit_sensor.sensor import Sensor

__version__ = "1.1.0"
__all__ = [
    "Aggregator",
    "Change",
    "Changes",
    "Client",
    "ComplexEstimate",
    "Delay",
    "Device",
    "DibitError",
    "DibitWarning",
    "Estimate",
    "InputError",
    "LimitError",
    "PacketEncoder",
    "Peak",
    "ProtocolError",
    "RecordingError",
    "RefusedError",
    "Sensor",
    "Series",
    "Spectrum",
    "StorageError",
    "Track",
    "UndeliveredError",
    "UnreachableError",
    "estimate",
    "estimators",
]

# Loaded on first use, so that a small device pays for the sensor alone.
_HOMES = {
    "Sensor": "dibit_sensor.sensor",
    "Client": "dibit.client",
    "Aggregator": "dibit.notebook",
    "estimate": "dibit.notebook",
    "Device": "dibit_protocol.packets.device",
    "PacketEncoder": "dibit.packets",
    "Estimate": "dibit_aggregator.answers.estimate",
    "Change": "dibit_aggregator.answers.changes",
    "Changes": "dibit_aggregator.answers.changes",
    "Series": "dibit_aggregator.answers.series",
    "Spectrum": "dibit_aggregator.answers.spectrum",
    "Track": "dibit_aggregator.answers.track",
    "ComplexEstimate": "dibit_aggregator.answers.hermitian",
    "Peak": "dibit_aggregator.answers.modes",
    "Delay": "dibit_aggregator.answers.delays",
}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("dibit.estimators")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'dibit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
