"""All that one seed sets up: an aggregator, and its streams with their senders and their truths."""

import contextlib
import math
import random

import httpx
import numpy as np

import dibit

from .senders import ANY_PORT, FrameSender, PacketSender
from .service import Link, Service
from .signals import Signal
from .truth import Truth

EPOCH = 1767225600  # 2026-01-01T00:00Z
WAIT = 3600
RESOLUTION = 5
# Enough senders to have peers, even if one is retired.
FLEET = 6


class World:
    """A `cramped` aggregator has so little room for history that only a declared resolution survives."""

    def __init__(self, seed, folder, postgres, kills):
        self.random, self.folder, self.kills = random.Random(seed), folder, kills
        self.log, self.streams = [], []
        self.has_fleets = seed % 5 in (2, 3)
        self.cramped = self.random.random() < 0.25
        self._arrays = self.random.choice([[True, False], [True, True], [False, True], [False, False]])
        settings = {"fold_interval": self.random.choice([0.05, 1, 1000])}
        if not any(self._arrays):
            # Small enough to start folds in the background. An array would stop waiting at half of it.
            settings["max_backlog_bytes"] = 2**17
        if self.cramped:
            settings["history_bytes"] = 1024
        self.service = Service(folder, postgres, kills, **settings)
        self.http = httpx.Client(base_url=ANY_PORT, transport=Link(self.service), timeout=60)

    def __enter__(self):
        self.note(f"serve {self.service.db} with {self.service.settings}")
        self.service.start()
        return self

    def make_streams(self):
        self.streams = [Stream(self, name, array) for name, array in zip("ab", self._arrays, strict=True)]

    def __exit__(self, *_):
        for stream in self.streams:
            for sender in stream.sensors:
                with contextlib.suppress(dibit.DibitError):
                    sender.abandon()
        self.http.close()
        self.service.stop()

    @property
    def client(self):
        return self.service.client

    def note(self, text):
        self.log.append(f"    {text}")


class Stream:
    def __init__(self, world, letter, array):
        self.world, self.array = world, array
        self.name = f"array-{letter}" if array else f"pool-{letter}"
        random = world.random
        self.online, self.complex = random.random() < 0.25, random.random() < 0.25
        self.rate = random.choice([8, 10])
        self.first_row = EPOCH * self.rate
        self.signal = Signal(random.getrandbits(32), signs=self.online)
        self.truth = Truth(array, self.signal.scale)
        self.channels, self.senders = [], []
        self.editions, self.owners, self.declarations = [], {}, []
        self.names = {}
        """All that each channel has been called, the present name last. The truth goes by the first."""
        self.segment = self.reference = self.muted_until = None
        self.accepted = []
        self.revised = -math.inf
        """The watch has let go of what lies before this time, so episodes there may lack an alert."""
        self.spectra_after_fold = 0

        world.log.append(f"make {self.name}: rate {self.rate}, online {self.online}, complex {self.complex}")
        count = random.randint(2, 3)
        if world.has_fleets and not array:
            count = FLEET
        names = [self.new_name(index) for index in range(count)]
        for name in names if array else names[:1]:
            self.add_channels(name, random.randint(1, 2 if array else 3))
        if random.random() < 0.6:
            self.segment = random.choice([8, 16, 50])
        self.declare(segment=self.segment, **({"wait": WAIT} if array else {}))
        if world.cramped:
            self.declare(resolution=60)
            self.declare(resolution=RESOLUTION)
        for name in names:
            self.add_sender(name)

    def new_name(self, index):
        return f"{self.name}{index}"

    def add_channels(self, owner, count):
        new = [f"c{len(self.channels) + index}" for index in range(count)]
        self.channels = self.channels + new
        self.names |= {channel: [channel] for channel in new}
        self.editions.append(self.channels)
        self.truth.parts = self.parts_of(self.channels)
        if self.array:
            self.owners = self.owners | {owner: self.owners.get(owner, []) + new}
            self.truth.sensors = list(self.owners)

    def any_names(self, channels):
        """As a sender or a script might have them, which may not have heard of a renaming."""
        return [self.world.random.choice(self.names[channel]) for channel in channels]

    def add_sender(self, name):
        kind = PacketSender if self.world.random.random() < 0.35 else FrameSender
        self.senders.append(kind(self, name, self.owners[name] if self.array else self.channels))
        if kind is PacketSender:
            self.truth.devices.append(name)

    def declare(self, members=None, **options):
        members = members or (self.owners if self.array else self.channels)
        self.world.note(f"declare {self.name} as {members} with {options}")
        fixed = {"scheme": "online" if self.online else "adaptive", "sample_rate": self.rate}
        create = self.world.client.create_array if self.array else self.world.client.create_stream
        if self.array:
            named = {sensor: self.any_names(owned) for sensor, owned in members.items()}
        else:
            named = self.any_names(members)
        create(self.name, named, **fixed, complex=self.complex, **options)
        # Only what is harmless to repeat is kept.
        if options.get("wait") != 0 and not options.get("max_waiting"):
            self.declarations.append((members, options))

    def parts_of(self, channels):
        return [f"{name}.{part}" for name in channels for part in ("re", "im")] if self.complex else channels

    def time(self, ticks):
        return (self.first_row + ticks) / self.rate

    @property
    def head(self):
        """The tick that no sender has passed."""
        return max((sender.tick for sender in self.senders), default=0)

    @property
    def sensors(self):
        return [sender for sender in self.senders if isinstance(sender, FrameSender)]

    @property
    def devices(self):
        return [sender for sender in self.senders if isinstance(sender, PacketSender)]

    @property
    def grain(self):
        """Windows and series must be exact at multiples of this many seconds."""
        times = np.append(self.truth.lines["time"], self.truth.erased["time"])
        few_buckets = len(np.unique(times // 1)) < 700
        return 1 if few_buckets and not self.world.cramped else RESOLUTION

    def flush(self):
        for sender in self.sensors:
            sender.flush()

    def stop_waiting(self, keep=0):
        """Have an array fold its waiting rows but for the newest `keep`, and then wait again."""
        self.flush()
        waiting = self.truth.waiting
        self.declare(**({"wait": WAIT, "max_waiting": keep} if keep else {"wait": 0}))
        self.world.client.estimate(self.name)
        self.declare(wait=WAIT, max_waiting=0)
        if len(waiting) > keep:
            self.truth.fold_below(waiting[-keep - 1] + 1)

    def settle(self):
        """Have the aggregator fold just what the truth has, where the moment of a fold would matter."""
        if self.truth.awaits_packets:
            self.stop_waiting()
        else:
            self.flush()
            self.world.client.estimate(self.name)
