"""Whether a sensor or a device belongs in a stream."""

from collections.abc import Sequence

from dibit_aggregator.store.catalog import Stream
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Header
from dibit_protocol.values import listing


def check_named_once(stream: Stream, names: Sequence[str]) -> None:
    """Refuse two names of one channel, which would put two columns of values in one place."""
    given: dict[str, str] = {}
    for name, present in zip(names, stream.present_names(names), strict=True):
        if given.setdefault(present, name) != name:
            raise RefusedError(
                f'"{given[present]}" and "{name}" are two names of one channel of "{stream.name}", which has '
                f'been renamed to "{present}". Leave one out, or give it a name that no channel has had.',
                409,
            )


def check_fit(stream: Stream, header: Header) -> None:
    """Refuse a run that doesn't belong in the stream, saying what differs."""
    if header.complex != stream.options.complex:
        raise RefusedError(
            f'The channels of "{stream.name}" are {"complex" if stream.options.complex else "real"}. Make '
            f'sensor "{header.sensor}" with complex={stream.options.complex}, or send to another stream.',
            409,
        )
    check_named_once(stream, header.channels)
    header = stream.with_present_names(header)
    expected = stream.channels
    differences = []
    if layout := stream.layout:
        if header.sensor not in layout.sensors:
            raise RefusedError(
                f'The array "{stream.name}" has no sensor "{header.sensor}"; '
                f"it has {listing(list(layout.sensors))}.",
                409,
            )
        expected = layout.sensors[header.sensor]
    if header.sample_rate and stream.sample_rate and header.sample_rate != stream.sample_rate:
        differences.append(f"its sample rate is {header.sample_rate}, the stream's {stream.sample_rate}")
    # A sensor that hasn't heard of an extension carries on with the channels that it had.
    if any(set(header.channels) == edition & set(expected) for edition in stream.editions()):
        expected = header.channels
    if header.scheme != stream.scheme:
        differences.append(f"its scheme is {header.scheme}, the stream's {stream.scheme}")
    if lacking := sorted(set(expected) - set(header.channels)):
        differences.append(f"it lacks the channels {listing(lacking)}")
    if extra := sorted(set(header.channels) - set(expected)):
        differences.append(f"it has the extra channels {listing(extra)}")
    if differences:
        raise RefusedError(
            f'Sensor "{header.sensor}" doesn\'t fit stream "{stream.name}": {"; ".join(differences)}. '
            "Change the sensor, or send to another stream.",
            409,
        )
