"""What can happen to a stream. An operation does it through the public API, and tells the truth of it."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

import dibit

from . import checks
from .senders import FrameSender
from .truth import MOST_CHANNELS
from .world import EPOCH, RESOLUTION

_MOST_SENDERS = 4


class Operation(NamedTuple):
    act: Callable
    weight: float
    applies: Callable


OPERATIONS = []


def operation(weight, when=lambda stream: True):
    """Registers `act(stream, random)`, to be drawn by its weight for the streams for which `when` holds."""

    def register(act):
        OPERATIONS.append(Operation(act, weight, when))
        return act

    return register


def _length(random):
    return random.choice([random.randint(1, 9), random.randint(10, 100), random.randint(100, 300)])


def _lagging(senders, random):
    """Those behind are the likelier, so that an array's rows meet."""
    return min(random.choices(senders, k=2), key=lambda sender: sender.tick)


def _line_up(stream):
    """Bring every sender to the start of an interval that none has reached, and return that tick."""
    interval = RESOLUTION * stream.rate
    start = (stream.head // interval + 1) * interval
    for sender in stream.senders:
        sender.skip(start - sender.tick)
    return start


@operation(4)
def send(stream, random):
    _lagging(stream.senders, random).send(_length(random))


@operation(4)
def send_from_all(stream, random):
    goal = stream.head + _length(random)
    for sender in random.sample(stream.senders, len(stream.senders)):
        sender.send(min(goal - sender.tick, 400))


@operation(2, when=lambda stream: stream.sensors)
def send_with_missing_values(stream, random):
    # An online warm-up without a value would give its channel no scale.
    missing = "some" if stream.online else random.choice(["some", "channel"])
    _lagging(stream.sensors, random).send(random.randint(10, 200), missing)


@operation(2)
def leave_a_gap(stream, random):
    sender = _lagging(stream.senders, random)
    sender.skip(_length(random))
    sender.send(_length(random))


@operation(2, when=lambda stream: any(sender.gaps for sender in stream.sensors))
def fill_a_gap_late(stream, random):
    sender = random.choice([sender for sender in stream.sensors if sender.gaps])
    sender.finish()
    if stream.array:
        stream.settle()
    sender.fill_gap()


@operation(2, when=lambda stream: stream.sensors)
def close_a_sensor(stream, random):
    random.choice(stream.sensors).close()


@operation(1.5, when=lambda stream: stream.sensors and not stream.online)
def resample(stream, random):
    _lagging(stream.sensors, random).resample(random.randint(100, 300))


@operation(1, when=lambda stream: stream.sensors)
def leave_rows_in_a_spool(stream, random):
    random.choice(stream.sensors).strand(_length(random))


@operation(3, when=lambda stream: stream.devices)
def lose_and_reorder_packets(stream, random):
    _lagging(stream.devices, random).send(random.randint(100, 400), lossy=True)


@operation(2, when=lambda stream: any(device.overtaken for device in stream.devices))
def deliver_overtaken_packets(stream, random):
    random.choice([device for device in stream.devices if device.overtaken]).finish()


@operation(1.5, when=lambda stream: any(device.counted for device in stream.devices))
def repeat_packets(stream, random):
    device = random.choice([device for device in stream.devices if device.counted])
    for packet in random.choices(device.counted, k=3):
        device.deliver(packet)


@operation(1, when=lambda stream: stream.devices)
def reboot_a_device(stream, random):
    device = random.choice(stream.devices)
    device.boot()
    device.send(_length(random), lossy=True)


@operation(2, when=lambda stream: any(device.tells_of_pauses for device in stream.devices))
def pause_a_device(stream, random):
    _lagging([device for device in stream.devices if device.tells_of_pauses], random).pause(_length(random))


@operation(0.7, when=lambda stream: stream.devices)
def remove_a_device_and_add_it_again(stream, random):
    device = random.choice(stream.devices)
    _note_leaving(stream, device)
    stream.world.client.remove_device(device.name)
    device.register()


@operation(0.5, when=lambda stream: not stream.array and any(device.counted for device in stream.devices))
def reflash_a_device(stream, random):
    random.choice([device for device in stream.devices if device.counted]).reuse_a_boot()


@operation(0.7, when=lambda stream: stream.segment and not stream.array)
def send_at_another_rate(stream, random):
    with pytest.raises(dibit.RefusedError, match="rate"):
        stream.world.client.add_device(stream.name, "fast", stream.channels, sample_rate=2 * stream.rate)
    if stream.sensors:
        random.choice(stream.sensors).send_twice_as_fast(random.randint(200, 300))


@operation(1.5, when=lambda stream: len(stream.truth.waiting))
def stop_waiting(stream, random):
    stream.stop_waiting(0 if stream.truth.awaits_packets else random.choice([0, random.randint(1, 100)]))


@operation(1, when=lambda stream: len(stream.channels) < MOST_CHANNELS - 2 and stream.sensors)
def add_a_channel(stream, random):
    sender = random.choice(stream.sensors)
    stream.add_channels(sender.name, 1)
    stream.declare()
    sender.channels = stream.owners.get(sender.name)


@operation(1, when=lambda stream: len(stream.senders) < _MOST_SENDERS)
def add_a_sender(stream, random):
    name = stream.new_name(len(stream.senders))
    if stream.array:
        stream.settle()
        stream.add_channels(name, 1)
        stream.declare()
    stream.add_sender(name)


@operation(1.5)
def declare_again(stream, random):
    members, options = random.choice(stream.declarations)
    stream.declare(members, **random.choice([options, {}, {"metrics": "5m"}, {"resolution": RESOLUTION}]))


@operation(2)
def rename_a_channel(stream, random):
    """To a new name, or back to an earlier one. Another channel's names are refused."""
    client, channel = stream.world.client, random.choice(stream.channels)
    names = stream.names[channel]
    new = random.choice([f"{channel}~{len(names)}", random.choice(names)])
    stream.world.note(f"rename {names[-1]} to {new}")
    client.rename_channel(stream.name, names[-1], new)
    names.append(new)
    for taken in stream.any_names(other for other in stream.channels if other != channel)[:1]:
        with pytest.raises(dibit.RefusedError, match="409"):
            client.rename_channel(stream.name, new, taken)


@operation(1.5)
def retire_a_sender(stream, random):
    """In an array it comes back here, after a fold, since the moment of that decides which rows are late."""
    sender = random.choice(stream.senders)
    sender.finish()
    stream.flush()
    if not (stream.array or sender in stream.devices or len(stream.truth.ticks_of(sender.name))):
        return
    stream.world.note(f"retire {sender.name}")
    stream.world.client.retire(stream.name, sender.name)
    stream.truth.retire(sender.name)
    _note_leaving(stream, sender)
    for other in stream.senders:
        if other is not sender:
            other.send(_length(random))
    if sender in stream.devices and sender.counted:
        sender.deliver(random.choice(sender.counted))
    checks.run(stream, random, [checks.estimate, checks.listings])
    if stream.array:
        stream.settle()
        sender.send(_length(random))
        stream.flush()


@operation(3, when=lambda stream: len(stream.truth.lines))
def erase(stream, random):
    """Rows that are still on their way count when they come. Sensors may send the erased ones again later."""
    truth, client = stream.truth, stream.world.client
    at_once = random.random() < 0.5
    for sender in stream.senders:
        if at_once or (stream.array and sender in stream.devices):
            sender.finish()
    stream.settle()
    line = random.choice(truth.lines)
    sensor = None if stream.array else random.choice([None, truth.runs[line["run"]].sensor])
    since = line["time"] // RESOLUTION * RESOLUTION - RESOLUTION * random.randint(0, 3)
    until = line["time"] // RESOLUTION * RESOLUTION + RESOLUTION * random.randint(1, 3)
    # The checks of a watch hold its scores to the rows of its reference.
    if stream.reference and since < stream.reference[1] and until > stream.reference[0]:
        return
    stream.world.note(f"erase {sensor} from {since - EPOCH} to {until - EPOCH} s")
    gone = truth.erase(since, until, sensor)
    assert client.erase(stream.name, since, until - 1e-4, sensor) == len(np.unique(gone["row"]))

    for sender in stream.sensors:
        ticks = np.sort(truth.erased_ticks(sender.name, gone))
        for some in np.split(ticks, np.flatnonzero(np.diff(ticks) != 1) + 1) if len(ticks) else []:
            sender.gaps.append((int(some[0]), len(some)))
            if at_once:
                sender.fill_gap(-1)
    checks.run(stream, random, [checks.estimate, checks.listings, checks.alerts])


@operation(1, when=lambda stream: not stream.segment)
def begin_spectra(stream, random):
    stream.settle()
    stream.segment, stream.spectra_after_fold = random.choice([8, 32]), stream.truth.folds
    stream.declare(segment=stream.segment)


@operation(1.5, when=lambda stream: not stream.reference)
def watch(stream, random):
    start = _line_up(stream)
    for sender in stream.senders:
        sender.send(checks.REFERENCE_INTERVALS * RESOLUTION * stream.rate)
    stream.settle()
    stream.reference = stream.time(start), stream.time(stream.head)
    stream.world.client.watch(stream.name, stream.reference, RESOLUTION, **checks.WATCH)


@operation(1, when=lambda stream: stream.reference)
def mute_or_unmute(stream, random):
    client = stream.world.client
    [described] = client.unmute(stream.name) if stream.muted_until else client.mute(stream.name, "1d")
    assert bool(described["muted_until"]) != bool(stream.muted_until)
    stream.muted_until = described["muted_until"]


def _note_revision(stream):
    stream.revised = stream.time(stream.head) + RESOLUTION


def _note_leaving(stream, leaver):
    """With its last sensor, a watch loses its alert."""
    others = [each.name for each in stream.senders if each is not leaver]
    active = [
        name for name in others if name not in stream.truth.retired and len(stream.truth.ticks_of(name))
    ]
    if stream.reference and not active:
        _note_revision(stream)


def _revise(stream, random, act):
    """Whatever `act` does to the watch, its alerts stay, and at most one is added, for the present."""
    client = stream.world.client
    before = client.alerts(stream.name)
    stream.accepted = act()["accepted"]
    _note_revision(stream)
    after = {each["id"]: each for each in client.alerts(stream.name)}
    for alert in before:
        kept = after.pop(alert["id"])
        assert kept == alert or (alert["ended"] is None and kept["started"] == alert["started"])
    assert [each["ended"] for each in after.values()] in ([], [None])
    checks.run(stream, random, [checks.alerts])


def _judged_for_good(stream):
    """The scores, once no row is under way."""
    for sender in stream.senders:
        sender.finish()
    stream.settle()
    return stream.world.client.scores(stream.name)


@operation(3, when=lambda stream: stream.reference)
def edit_the_watch(stream, random):
    _judged_for_good(stream)
    client = stream.world.client
    settings = random.choice(
        [{"sensitivity": random.choice([0.2, 0.25])}, {"silence": "1d"}, {"forget_accepted": True}]
    )
    stream.world.note(f"edit {settings}")
    _revise(stream, random, lambda: client.edit_watch(stream.name, **settings))


@operation(4, when=lambda stream: stream.reference and stream.signal.faults)
def accept_a_fault(stream, random):
    alarms = [each for each in _judged_for_good(stream)[:-1] if each.alarm]
    if alarms:
        since = random.choice(alarms).start
        stream.world.note(f"accept from {since - EPOCH} s")
        client = stream.world.client
        _revise(stream, random, lambda: client.accept(stream.name, since, since + 3 * RESOLUTION))
        assert any(each["since"] <= since < each["until"] for each in stream.accepted)


@operation(5, when=lambda stream: stream.reference and not stream.online)
def have_a_fault(stream, random):
    """Some senders may lag, and deliver their share of it later."""
    interval = RESOLUTION * stream.rate
    start = _line_up(stream) + interval
    stream.signal.faults.append((random.choice(stream.truth.parts), start, start + 3 * interval))
    stream.world.note(f"fault {stream.signal.faults[-1]}")
    for sender in stream.senders:
        if isinstance(sender, FrameSender) and random.random() < 0.3:
            sender.strand(5 * interval)
        else:
            sender.send(random.choice([4, 8]) * interval)


@operation(0.5, when=lambda stream: not stream.world.kills)
def restart(stream, random):
    stream.world.service.stop()
    stream.world.service.start()


@operation(3, when=lambda stream: stream.world.kills)
def kill_the_aggregator(stream, random):
    """With requests in flight, frames in outboxes and spools, and a read that is folding."""
    for each in stream.world.streams:
        for sender in each.sensors:
            sender.send(random.randint(10, 200))
    with ThreadPoolExecutor(1) as reader:
        # Whether this read gets its answer is beside the point.
        reader.submit(stream.world.http.get, f"/v1/streams/{stream.name}/estimate")
        time.sleep(random.uniform(0, 0.05))
        restart(stream, random)


@operation(2, when=lambda stream: stream.world.kills and stream.sensors)
def kill_a_sensor(stream, random):
    random.choice(stream.sensors).die(frames=random.randint(2, 12), frame_rows=random.randint(2, 40))


@operation(0.7)
def carry_on_from_a_backup(stream, random):
    """What was acknowledged after the backup is lost, and the sensors that sent it carry on."""
    world, service = stream.world, stream.world.service
    for each in world.streams:
        each.flush()
    copy, lines, retired = service.back_up(), stream.truth.lines.copy(), stream.truth.retired.copy()
    for sender in stream.sensors:
        if sender.sensor and random.random() < 0.5:
            sender.send(_length(random))
    stream.flush()
    service.stop()
    service.db, stream.truth.lines, stream.truth.retired = copy, lines, retired
    if service.postgres and random.random() < 0.7:
        service.migrate()
    world.note(f"serve {service.db}")
    service.start()


@operation(6)
def look(stream, random):
    checks.run(stream, random, random.sample(checks.CHECKS, 2))


def finish(stream, random):
    for sender in stream.senders:
        sender.finish()
    if len(stream.truth.waiting):
        stream.stop_waiting()
    checks.run(stream, random, checks.CHECKS)
