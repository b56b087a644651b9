"""`dibit simulate`."""

import math
from enum import StrEnum
from typing import Annotated, Any, cast

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared.terminal import progress_bar, say, warn
from dibit_aggregator.answers.display.table import cell
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.kinds import online


class Law(StrEnum):
    gaussian = "gaussian"
    uniform = "uniform"
    heavy = "heavy"


def simulate(
    context: typer.Context,
    stream: Annotated[str, typer.Option(help="The stream's name.")] = "simulated",
    sensors: Annotated[int, typer.Option(help="How many sensors.", min=1, max=2000)] = 3,
    samples: Annotated[int, typer.Option(help="Rows per sensor; 0 goes on until stopped.", min=0)] = 10_000,
    rate: Annotated[float, typer.Option(help="Rows per second and sensor; 0 is flat out.", min=0)] = 0,
    array: Annotated[bool, typer.Option("--array", help="Share the channels out among the sensors.")] = False,
    name: Annotated[str, typer.Option(help="Sensors are named NAME-1, NAME-2 and so on.")] = "sensor",
    dim: Annotated[int | None, o.panel("Signal", "Channels.", min=1, max=16384, show_default="10")] = None,
    sigma: Annotated[
        str, o.panel("Signal", "The paper's Σ(a,b,c): diagonal, elsewhere, first entry.")
    ] = "1,0.2,25",
    matrix: Annotated[str | None, o.panel("Signal", "A file that holds the covariance instead.")] = None,
    distribution: Annotated[
        Law, o.panel("Signal", "heavy is Student's t with 5 degrees of freedom.")
    ] = Law.gaussian,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    scheme: Annotated[
        o.SchemeName | None, o.panel("Sensor", o.SCHEMES, show_default="online, or adaptive with --bits")
    ] = None,
    seed: o.Seed = None,
    horizon: o.Horizon = online.HORIZON,
    warmup: o.Warmup = None,
    c: o.C = online.C,
    frame_rows: o.FrameRows = None,
    max_delay: o.MaxDelay = None,
    spool: o.Spool = None,
    timeout: o.Timeout = 30.0,
    bits: o.Bits = None,
    packets: Annotated[
        int | None, o.panel("Radio", "Be devices that send packets of this many bytes.", metavar="BYTES")
    ] = None,
    loss: Annotated[
        float, o.panel("Radio", "The share of packets lost; as many are repeated and delayed.", min=0, max=1)
    ] = 0,
    broker: Annotated[
        str | None, o.panel("Radio", "Publish them to this MQTT broker, for `dibit mqtt` to pass on.")
    ] = None,
) -> None:
    """Run simulated sensors against an aggregator, and print the estimate's error against the truth."""
    from dibit._devices.broker import Broker
    from dibit._devices.radio import RadioSimulation
    from dibit._simulate.scoring import operator_error
    from dibit._simulate.simulation import Simulation, choose_covariance
    from dibit_aggregator.answers.covariance.readout import is_centred

    if math.isnan(rate) or math.isnan(loss):
        raise InputError("--rate and --loss must be numbers.")
    if packets is None and (loss or broker):
        raise InputError("--loss and --broker are for devices. Add --packets 222.")
    online_budget = bits and scheme == o.SchemeName.online
    if packets is not None and (warmup or frame_rows or max_delay or online_budget):
        raise InputError("Devices take no --warmup, --frame-rows or --max-delay, and online ones no --bits.")
    scheme = scheme or (o.SchemeName.online if bits is None else o.SchemeName.adaptive)
    truth = choose_covariance(dim, sigma, matrix)
    settings = {
        key: context.params[key]
        for key in ("token", "ca", "horizon", "warmup", "c", "frame_rows", "bits", "spool")
    }
    names = [f"{name}-{index + 1}" for index in range(sensors)]
    radio: dict[str, Any] = {}
    if packets is not None:
        source = Broker(broker) if broker else None
        radio = {"size": packets, "loss": loss, "sample_rate": rate or 100, "broker": source}
    simulation_type = RadioSimulation if radio else Simulation
    simulation = simulation_type(
        url,
        stream,
        truth,
        names,
        scheme.plain,
        cast(Any, distribution.value),
        array,
        seed,
        settings=settings | {"close_timeout": timeout, "max_delay": o.max_delay(max_delay, bits)},
        **radio,
    )
    with progress_bar() as progress:
        sent = simulation.run(samples or None, rate, progress)
    exact = sent.reference.result(centred=is_centred(scheme.plain))
    size = sum(sensor.bytes_sent for sensor in sent.sensors)
    if isinstance(simulation, RadioSimulation):
        lost = sum(device.lost_rows for device in simulation.devices)
        link = f"in packets of at most {packets} bytes. The link lost {lost:,} of the devices' rows"
    else:
        wire = sum(sensor.wire_bytes for sensor in sent.sensors)
        link = f"or {8 * wire / exact.n / len(truth):.3f} on the wire with HTTP's headers and replies"
    say(
        f'Sent {exact.n:,} rows of {len(truth)} channels to "{stream}" at '
        f"{8 * size / exact.n / len(truth):.3f} bits per value, {link}."
    )
    try:
        with o.connect(url, token, ca) as client:
            estimate = client.estimate(stream)
    except RefusedError as error:
        if error.status != 403:
            raise
        warn(f"The error can't be shown: {error}")
        return
    order = [estimate.channels.index(channel) for channel in simulation.channel_names]
    found = operator_error(estimate.covariance[order][:, order], truth)
    say(f"Operator-norm error against the truth: {cell(found)}, from the stream's {estimate.n:,} rows.")
    say(f"Full precision on the {exact.n:,} rows sent here: {cell(operator_error(exact.covariance, truth))}.")
    for warning in estimate.warnings:
        warn(warning)
