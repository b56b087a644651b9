"""The options of the commands that listen to an MQTT broker."""

from pathlib import Path
from typing import Annotated

from dibit.cli._shared.options import panel

Username = Annotated[str | None, panel("Broker", "If it needs one.", envvar="DIBIT_MQTT_USERNAME")]
Password = Annotated[str | None, panel("Broker", "Or an API key.", envvar="DIBIT_MQTT_PASSWORD")]
Authority = Annotated[
    Path | None, panel("Broker", "A PEM file of the authority that signed its certificate.")
]
Certificate = Annotated[Path | None, panel("Broker", "This client's certificate, as PEM.")]
Key = Annotated[Path | None, panel("Broker", "Its private key, if in a file of its own.")]
