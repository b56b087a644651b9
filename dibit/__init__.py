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
from dibit_protocol.names import finder as _finder

if TYPE_CHECKING:
    from dibit import estimators
    from dibit._devices.packets import PacketEncoder
    from dibit._local.notebook import Aggregator, estimate
    from dibit.client import Client
    from dibit_aggregator.answers.changes.results import Change, Changes, Finding
    from dibit_aggregator.answers.covariance.estimate import Estimate
    from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
    from dibit_aggregator.answers.covariance.linalg import Components
    from dibit_aggregator.answers.covariance.series import Series
    from dibit_aggregator.answers.peers.results import Peer, Peers
    from dibit_aggregator.answers.spectra.delays import Delay
    from dibit_aggregator.answers.spectra.modes import Peak
    from dibit_aggregator.answers.spectra.spectrum import Spectrum
    from dibit_aggregator.answers.spectra.track import Track
    from dibit_protocol.packets.device import Device
    from dibit_sensor.sensor import Sensor

__version__ = "1.1.0"
__all__ = [
    "Aggregator",
    "Change",
    "Changes",
    "Client",
    "ComplexEstimate",
    "Components",
    "Delay",
    "Device",
    "DibitError",
    "DibitWarning",
    "Estimate",
    "Finding",
    "InputError",
    "LimitError",
    "PacketEncoder",
    "Peak",
    "Peer",
    "Peers",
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
    "Aggregator": "dibit._local.notebook",
    "estimate": "dibit._local.notebook",
    "Device": "dibit_protocol.packets.device",
    "PacketEncoder": "dibit._devices.packets",
    "Estimate": "dibit_aggregator.answers.covariance.estimate",
    "Change": "dibit_aggregator.answers.changes.results",
    "Changes": "dibit_aggregator.answers.changes.results",
    "Finding": "dibit_aggregator.answers.changes.results",
    "Peer": "dibit_aggregator.answers.peers.results",
    "Peers": "dibit_aggregator.answers.peers.results",
    "Components": "dibit_aggregator.answers.covariance.linalg",
    "Series": "dibit_aggregator.answers.covariance.series",
    "Spectrum": "dibit_aggregator.answers.spectra.spectrum",
    "Track": "dibit_aggregator.answers.spectra.track",
    "ComplexEstimate": "dibit_aggregator.answers.covariance.hermitian",
    "Peak": "dibit_aggregator.answers.spectra.modes",
    "Delay": "dibit_aggregator.answers.spectra.delays",
}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("dibit.estimators")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    return _finder.old_attribute(__name__, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
