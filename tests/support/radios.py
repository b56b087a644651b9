"""What the tests of packets share."""

import subprocess
import time

import numpy as np
import pandas as pd

import dibit
from dibit_aggregator.store import devices
from dibit_aggregator.store.history.folding import Folder
from dibit_aggregator.store.ingest.append import Appender, Submission
from dibit_aggregator.store.ingest.packets import Arrival
from dibit_protocol import codec
from dibit_protocol.frame import Part
from support.store import Store
from support.tools import ROOT, gaussian, names, program, recording

LIBRARY = ROOT / "libdibit"
NODE = LIBRARY / "examples" / "node"
SOURCES = [LIBRARY / "dibit.c", LIBRARY / "dibit_packets.c"]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror", f"-I{LIBRARY}"]
READERS = {
    "imu_fusion.csv": lambda path: pd.read_csv(path, index_col=0).values,
    "pump_skab.csv": lambda path: pd.read_csv(path, sep=";", index_col=0).values,
    "vibration_oma.npy": np.load,
    "ecg12_ptb.dat": lambda path: np.fromfile(path, "<i2").reshape(-1, 12).astype(float),
}


def device(channels=3, **settings):
    """One that no aggregator knows."""
    usual = {"name": "node", "stream": "s", "channels": names(channels), "sample_rate": 100, "key": 1}
    return dibit.Device(**usual | settings)


def counts(rows, channels=3, seed=0):
    return np.rint(1000 * gaussian(rows, channels, seed)).astype(np.int16)


def digitised(name):
    """A recording's first six channels, as a converter of 16 bits gives them."""
    values = READERS[name](recording(name))[:, :6]
    return np.rint(values * (32767 / np.abs(values).max(axis=0))).astype(np.int16)


def signal():
    """A real recording where there is one, since its bursts make the search for steps work hardest."""
    if (ROOT.parent / "shared" / "recordings").exists():
        return digitised("imu_fusion.csv")[:, :3]
    return (counts(13_514) * np.exp(np.sin(np.arange(13_514) / 500))[:, None]).astype(np.int16)


def packets_of(device, rows, count=55, size=51, boot=0, **options):
    encoder = dibit.PacketEncoder(device, size, boot=boot, **options)
    return [encoder.encode(rows[start : start + count]) for start in range(0, len(rows), count)]


def bursts_of(device, rows, packets=4, seconds=900, count=55, size=51, *, at_once=False):
    """The packets of a node that pauses for that many `seconds` after every so many `packets`."""
    encoder, made = dibit.PacketEncoder(device, size, boot=0), []
    if at_once:
        encoder.pause(0)
    for start in range(0, len(rows), count):
        made.append(encoder.encode(rows[start : start + count]))
        if len(made) % packets == 0:
            encoder.pause(seconds)
    return made


def decoded(device, packets):
    frames, header = [device.read(packet)[1] for packet in packets], device.run_header()
    return codec.decode([Part(frame, 0, frame.rows, header) for frame in frames])


def covariance(values, noise):
    return np.cov(values.T) - np.diag(noise.mean(axis=0))


def output(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 200, "stdin": subprocess.DEVNULL} | options
    done = subprocess.run(list(map(str, command)), **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def arm_compiler(cpu):
    sections = ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    return [program("arm-none-eabi-gcc"), *STRICT, "-Os", f"-mcpu={cpu}", "-mthumb", *sections]


def under_qemu(folder, cpu, device, rows, count=55, size=51, defines=()):
    """Builds the example and runs it. Returns its packets, and for each the four numbers of meter.c."""
    (folder / "device.h").write_text(device.c_header())
    rows.astype("<i2").tofile(folder / "rows.bin")
    sources = [NODE / "main.c", NODE / "board_files.c", ROOT / "tests" / "libdibit" / "meter.c", *SOURCES]
    flags = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=dibit_pack16"]
    shape = ["-I.", f"-DROWS={count}", f"-DPACKET_BYTES={size}", "-Wl,--no-gc-sections"]
    output(*arm_compiler(cpu), *flags, *shape, *defines, *sources, "-o", "node.elf", cwd=folder)
    board = ["-M", "mps2-an386" if cpu == "cortex-m4" else "mps2-an385", "-nic", "none", "-display", "none"]
    hosted = ["-semihosting-config", "enable=on,target=native", "-icount", "shift=0", "-kernel", "node.elf"]
    lines = output(program("qemu-system-arm"), *board, *hosted, cwd=folder).splitlines()
    costs = [line.split()[1:] for line in lines if line.startswith("cost ")]
    return [bytes.fromhex(line) for line in lines if line.isalnum()], np.array(costs, dtype=int)


class PacketStore(Store):
    def register(self, name, stream="s", channels=("c0", "c1", "c2"), **settings):
        wanted = devices.Registration(stream=stream, channels=channels, **{"sample_rate": 100} | settings)
        devices.register(self.db, self.settings, name, wanted)
        with self.db.read() as connection:
            return devices.require(connection, name).device

    def post(self, device, packets, received=None):
        """One transaction, by a new Appender as after a restart, and then a fold. Returns the outcomes."""
        arrivals = [Arrival(device, packet, received or time.time()) for packet in packets]
        outcomes = Appender(self.db, self.settings).append(
            [Submission(device.stream, arrival, len(arrival.packet)) for arrival in arrivals]
        )
        with self.reading(device.stream) as (_, stream):
            pass
        Folder(self.db, self.settings).catch_up(stream)
        return outcomes

    def listed(self, device):
        with self.db.read() as connection:
            return vars(next(each for each in devices.describe(connection, None) if each.name == device.name))
