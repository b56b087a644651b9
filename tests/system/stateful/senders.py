"""Sensors and devices. Each tells the truth what it has delivered, or will have at its next `flush`."""

import base64
import pickle
import subprocess
import sys
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pytest

import dibit

from .service import Link
from .truth import Run

# The link leads to the aggregator's port of the moment.
ANY_PORT = "http://127.0.0.1"
# With values of ±1, this C makes λ̃ 1.3.
_C = 0.35
_ONLINE_COARSENESS = 1.02 * 1.3**2 / 4 / 2**2
# Four levels, whose bounds are rounded outward.
_ADAPTIVE_COARSENESS = 1.1 / 108
_MOST_EXACT_ROWS, _MOST_FRAMES = 4, 25

_DOOMED_SENSOR = """
import pickle, sys, dibit
arguments, settings, rows, times = pickle.load(sys.stdin.buffer)
dibit.Sensor(*arguments, **settings).add_many(rows, times)
print("spooled", flush=True)
sys.stdin.read()
"""


def _budget_coarseness(bits):
    """However short a frame is, a step is at most 5σ/bits, and σ is at most half the range."""
    return (5 / bits / 2) ** 2 / 12


class Sender:
    """`tick` is that of its next row."""

    def __init__(self, stream, name, channels):
        self.stream, self.name, self.channels = stream, name, channels
        self.world, self.random, self.truth = stream.world, stream.world.random, stream.truth
        self.tick, self.run = stream.head, None
        self._lead = 0 if stream.array else self.random.uniform(1e4, 1e6)

    def note(self, text):
        self.world.note(f"{self.name} {text}")

    def _sample(self, ticks):
        return self.stream.signal.sample(self.run.parts, ticks, self._lead)

    def _begin_run(self, channels, origin, coarseness):
        self.run = Run(self.name, self.stream.parts_of(channels), origin, coarseness)
        if self.stream.online:
            scales = np.array([self.stream.signal.scale(part) for part in self.run.parts])
            self.run.coarseness, self.run.low, self.run.high = _ONLINE_COARSENESS, -scales, scales

    def _next_ticks(self, count):
        self.tick += count
        return np.arange(self.tick - count, self.tick)


class FrameSender(Sender):
    """One `dibit.Sensor` after another, with one name and one spool. `gaps` are the ticks it skipped."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.gaps, self._stranded = [], []
        self.sensor = self._link = self._settings = None
        self._spool = self.world.folder / self.name

    def _choose_run(self, count, **given):
        """Returns the arguments and the settings of a Sensor."""
        stream, random = self.stream, self.random
        channels = self.channels if stream.array else random.choice(stream.editions)
        channels = random.sample(channels, len(channels))
        frame_rows = random.choice([1, 4, 5, 8, 127, 128, 129, 5000, random.randint(1, 400)])
        settings = {"frame_rows": max(frame_rows, count // _MOST_FRAMES)}
        if stream.online:
            settings |= {"scheme": "online", "c": _C}
        elif random.random() < 0.5:
            settings["bits"] = random.choice([0.25, 0.5, 1, 2.1, 4, 8])
        if random.random() < 0.5:
            settings["sample_rate"] = stream.rate
        settings |= given
        if stream.array and not settings.get("sample_rate"):
            settings["first_row"] = stream.first_row + self.tick
        self.note(f"begins a run of {channels} with {settings}")

        coarseness = _budget_coarseness(settings["bits"]) if "bits" in settings else _ADAPTIVE_COARSENESS
        counts_alone = not stream.array and not settings.get("sample_rate")
        origin = self.tick if counts_alone else -stream.first_row
        self._begin_run(channels, origin, coarseness if settings["frame_rows"] > _MOST_EXACT_ROWS else 0)
        self._jitter = random.choice([0, 0.9]) if counts_alone else 0
        self._settings = settings
        fixed = {"complex": stream.complex, "seed": random.getrandbits(32), "max_delay": None}
        return (stream.name, stream.any_names(channels), self.name), settings | fixed

    def _open(self, count, spool=False, **given):
        self.close()
        arguments, settings = self._choose_run(count, **given)
        self._link = Link(self.world.service, settings["seed"], self.random.choice([0, 0.3]))
        if spool or self._stranded or self.random.random() < 0.3:
            settings["spool"] = self._spool
        self.sensor = dibit.Sensor(ANY_PORT, *arguments, **settings, transport=self._link)
        while self._stranded:
            self.truth.add(*self._stranded.pop(0))

    def _measure(self, count, missing=None):
        """The next rows as `Truth.add` takes them. `missing` is "some" values, or a whole "channel"."""
        ticks, draws = self._next_ticks(count), np.random.default_rng(self.random.getrandbits(32))
        values = self._sample(ticks)
        by_channel = values.reshape(count, -1, 2 if self.stream.complex else 1)
        if missing == "some":
            by_channel[draws.random(by_channel.shape[:2]) < 0.03] = np.nan
        elif missing == "channel":
            by_channel[:, 0] = np.nan
        self.run.widen(values)
        self.note(f"takes ticks {ticks[0]} to {ticks[-1]}" + (f", missing {missing}" if missing else ""))
        return self.run, ticks, self.stream.time(ticks + self._jitter * draws.random(count)), values

    def _as_given(self, values):
        return np.ascontiguousarray(values).view(complex) if self.stream.complex else values

    def send(self, count, missing=None):
        if not self.sensor or count // _MOST_FRAMES > self._settings["frame_rows"]:
            self._open(count)
        run, ticks, times, values = self._measure(count, missing)
        if count < 10:
            for row, time in zip(self._as_given(values), times, strict=True):
                self.sensor.add(row, time)
        else:
            self.sensor.add_many(self._as_given(values), times)
        self.truth.add(run, ticks, times, values)

    def skip(self, count):
        self.note(f"skips {count} ticks")
        self.gaps.append((self.tick, count))
        self.tick += count
        if self.sensor and not self._settings.get("sample_rate"):
            self.sensor.skip_to(self.tick - self.run.origin)

    def fill_gap(self, place=None):
        self.close()
        resume_at = self.tick
        self.tick, count = self.gaps.pop(place or self.random.randrange(len(self.gaps)))
        self.send(min(count, 300))
        self.close()
        self.tick = resume_at

    def resample(self, count):
        """A whole run by a clock of its own, whose stamps reach just beyond the first and the last tick."""
        self._open(count, sample_rate=self.stream.rate, resample=True)
        run, ticks, times, values = self._measure(count)
        own = np.linspace(ticks[0] - 0.3, ticks[-1] + 0.3, round(count * self.random.uniform(0.95, 1.6)))
        run.widen(rows := self._sample(own))
        self.sensor.add_many(self._as_given(rows), self.stream.time(own))
        self.close()
        # The filter mirrors the rows at each edge.
        from_edge = np.minimum(ticks - ticks[0], ticks[-1] - ticks)
        spread = max(np.std(values, axis=0) / [self.stream.signal.scale(part) for part in run.parts])
        self.truth.add(run, ticks, times, values, slack=(spread * (0.002 + 0.2 / (1 + from_edge))) ** 2)

    def send_twice_as_fast(self, count):
        """A whole run, which counts in the covariance, and would put tones at half their frequency."""
        self._open(count, sample_rate=None, frame_rows=count)
        run, ticks, _, values = self._measure(count)
        run.in_spectra = False
        times = self.stream.time((ticks[0] + ticks) / 2)
        self.sensor.add_many(self._as_given(values), times)
        self.close()
        self.truth.add(run, ticks, times, values)

    def strand(self, count):
        """Leave rows in the spool, for the next run to deliver."""
        self._open(count, spool=True)
        self.flush()
        self._link.cut = True
        run, ticks, times, values = self._measure(count)
        self.sensor.add_many(self._as_given(values), times)
        self.note("closes with its link down")
        with pytest.raises(dibit.UndeliveredError):
            self.sensor.close(timeout=0.01)
        self.sensor = None
        self._stranded.append((run, ticks, times, values))

    def die(self, frames, frame_rows):
        """SIGKILL a process that has spooled some frames and is sending them. The next run takes over."""
        self.finish()
        arguments, settings = self._choose_run(0, frame_rows=frame_rows, spool=self._spool)
        # An online warm-up ends a frame, and only whole frames are sure to be in the spool.
        warmup = {"warmup": frame_rows} if self.stream.online else {}
        run, ticks, times, values = self._measure(frames * frame_rows)
        work = ((self.world.service.url, *arguments), settings | warmup, self._as_given(values), times)
        command = [sys.executable, "-c", _DOOMED_SENSOR]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                pickle.dump(work, process.stdin)
                process.stdin.flush()
                assert process.stdout.readline() == b"spooled\n"
            finally:
                process.kill()
        self.note("is killed")
        self._stranded.append((run, ticks, times, values))
        self._open(0)

    def flush(self):
        if self.sensor:
            self.sensor.flush(timeout=60)

    def close(self):
        if self.sensor:
            self.sensor.close(timeout=60)
            self.sensor = None

    def finish(self):
        if self._stranded:
            self._open(0)
        self.close()

    def abandon(self):
        if self.sensor:
            self._link.cut = True
            self.sensor.close(timeout=0)


class _Packet(NamedTuple):
    data: bytes
    boot: int
    run: Run
    ticks: np.ndarray
    values: np.ndarray


class PacketSender(Sender):
    """A device on a link that loses, repeats and reorders. `overtaken` are the packets still under way."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._key, self._boots = self.random.getrandbits(64), 0
        self.overtaken, self.counted, self.reflashed = [], [], False
        self.tells_of_pauses = self.random.random() < 0.6
        self._names = self.stream.any_names(self.channels)
        self.register()
        self.boot()

    def register(self):
        stream = self.stream
        units = [stream.signal.scale(channel) / 1000 for channel in self.channels]
        settings = {"sample_rate": stream.rate, "units": units, "key": self._key, "c": _C}
        self._device = self.world.client.add_device(stream.name, self.name, self._names, **settings)

    def boot(self):
        stream, width = self.stream, len(self._device.channels)
        payload, bits = width * self.random.choice([15, 40]), self.random.choice([2, 4])
        place = {"first_row": stream.first_row + self.tick} if stream.array else {"boot": self._boots}
        self._encoder = dibit.PacketEncoder(self._device, 15 + 5 * width + payload, **place)
        if self.tells_of_pauses:
            self._encoder.pause(0)
        self._rows = self._encoder.most_rows if stream.online else 8 * payload // (bits * width)
        self._boots += 1
        self._begin_run(self.channels, self.tick - self._encoder.next_row, _budget_coarseness(bits))
        self.note(f"boots with {place}, and puts {self._rows} rows in {self._encoder.size} bytes")

    def send(self, count, lossy=False):
        """The last packet is always on time, so that none but the overtaken are late."""
        ticks, units, fates = self._next_ticks(count), np.array(self._device.units), []
        for some in np.split(ticks, range(self._rows, count, self._rows)):
            counts = np.rint(self._sample(some) / units)
            packet = _Packet(self._encoder.encode(counts), self._encoder.boot, self.run, some, counts * units)
            self.run.widen(packet.values)
            risky = lossy and some[-1] < ticks[-1]
            fates.append(self.random.choice(["sent", "sent", "lost", "overtaken"]) if risky else "sent")
            if fates[-1] == "sent":
                self.deliver(packet)
            elif fates[-1] == "overtaken":
                self.overtaken.append(packet)
        self.note(f"takes ticks {ticks[0]} to {ticks[-1]}: {', '.join(fates)}")

    def deliver(self, packet):
        """It arrives as its last row is taken or, if it is overtaken, with the newest packet."""
        stream, client = self.stream, self.world.client
        # Times that are told from arrival are rounded, so they keep away from the edges of seconds.
        times = stream.time(packet.ticks + (0 if stream.array else 0.5))
        if stream.array:
            rows = client.send_packet(self.name, packet.data)
        else:
            newest = max(each.ticks[-1] for each in [packet, *self.counted])
            answer = self._uplink(packet.data, stream.time(newest + 0.5))
            assert not answer.get("refused")
            rows = answer["rows"]
        if any(packet is each for each in self.counted):
            assert rows == 0
        else:
            assert rows == len(packet.ticks)
            self.counted.append(packet)
            self.truth.add(packet.run, packet.ticks, times, packet.values)

    def _uplink(self, data, arrival):
        """The webhook takes the time of arrival from the message, so no delay of this machine's gets in."""
        right, slow = (datetime.fromtimestamp(arrival - lag, UTC).isoformat() for lag in (0, 7200))
        payload = base64.b64encode(data).decode()
        things_stack = {
            "end_device_ids": {"device_id": self.name},
            "uplink_message": {"frm_payload": payload, "f_port": 1, "received_at": right},
        }
        chirpstack = {"deviceInfo": {"deviceName": self.name}, "data": payload, "fPort": 1}
        behind_a_slow_gateway = chirpstack | {"time": slow, "rxInfo": [{"nsTime": right}]}
        event = self.random.choice([things_stack, behind_a_slow_gateway])
        return self.world.http.post("/v1/uplinks", json=event).raise_for_status().json()

    def reuse_a_boot(self):
        """Other rows under the numbers of its first packet must not pass for a repeat."""
        old = self.counted[0]
        encoder = dibit.PacketEncoder(self._device, 1000, boot=old.boot)
        encoder.skip_to(old.ticks[0] - old.run.origin)
        data = encoder.encode(np.rint(-old.values / self._device.units))
        answer = self._uplink(data, self.stream.time(self.tick))
        assert answer["rows"] == 0 and answer["refused"]
        self.reflashed = True

    def pause(self, count):
        """Between two packets that come in order."""
        self.send(1)
        self.note(f"pauses for {count} ticks")
        self._encoder.pause(count / self.stream.rate)
        self.run.paused.extend(self._next_ticks(count))
        self.send(self.random.randint(1, 100))

    def skip(self, count):
        self.note(f"skips {count} ticks")
        self.tick += count
        self._encoder.skip_to(self.tick - self.run.origin)

    def finish(self):
        self.random.shuffle(self.overtaken)
        while self.overtaken:
            self.note(f"delivers the overtaken packet at tick {self.overtaken[-1].ticks[0]}")
            self.deliver(self.overtaken.pop())
