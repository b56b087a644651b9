"""Follows pages of the manual as a reader would: `python -m support.reader PAGE…`, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
import wave
import zlib
from pathlib import Path

import numpy as np

import dibit
from dibit.cli import app
from support.tools import ROOT, gaussian

# These install, need Docker, a token or a device, or run until stopped. Other tests cover what they start.
NOT_RUN = re.compile(
    r"^(make|docker|pip|source|stty|FUZZ\w+|DIBIT_TOKEN)\b|--follow|--baud|mqtt://"
    r"|^dibit (serve|demo|paper|tokens|migrate|backup|spool)\b"
)


def write_files():
    """Those that the manual supposes its reader to have."""
    rows, seconds = gaussian(3000, 8), 1.7e9 + np.arange(3000) / 200
    for name, header, table in [
        ("pump.csv", "x,y,z", rows[:, :3]),
        ("air.csv.gz", "a,b,c,d,e,f,g,h", rows),
        ("north.csv", "time,n1,n2", np.column_stack([seconds, rows[:, :2]])),
    ]:
        np.savetxt(name, table, "%.4f", ",", header=header, comments="")
    stamps = {"wind.csv": "14 05 2024 08:{0:02}", "bearing.csv": "9,39,{0},{0}250"}
    for name, stamp in stamps.items():
        lines = (f"{stamp.format(number)},{x:.4f},{y:.4f}\n" for number, (x, y) in enumerate(rows[:60, :2]))
        Path(name).write_text("".join(lines))
    np.save("shaker.npy", rows)
    (100 * rows).astype("<i2").tofile("ecg.dat")
    with wave.open("frame.wav", "wb") as file:
        file.setparams((2, 2, 256, 0, "NONE", ""))
        file.writeframes(
            (1000 * (gaussian(40_000, 2) + np.sin(np.arange(40_000) / 10.2)[:, None])).astype("<i2").tobytes()
        )
    Path("libdibit").symlink_to(ROOT / "libdibit")


def seed_devices():
    """A device that is given no key gets a random one, and the figures that it leads to would vary."""
    add_device = dibit.Client.add_device

    def seeded(client, stream, name, channels, *, key=None, **settings):
        return add_device(client, stream, name, channels, key=key or zlib.crc32(name.encode()), **settings)

    dibit.Client.add_device = seeded


def type_in(line):
    if NOT_RUN.search(line) or not (words := shlex.split(line, comments=True)):
        return
    if words[0] == "dibit" and ">" not in words:
        # In this process, as starting one for each of some fifty commands would take a minute.
        assert not app(words[1:], standalone_mode=False), line
    else:
        sys.stdout.flush()
        subprocess.run(line, shell=True, check=True)
        if "cd" in words:
            os.chdir(words[-1])
    print(flush=True)


def follow(page):
    text = (ROOT / page).read_text().replace("http://127.0.0.1:8000", os.environ["DIBIT_URL"])
    names, home = {"numpy": np}, Path.cwd()
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(block, page, "exec"), names)
        else:
            for line in block.replace("\\\n", " ").splitlines():
                type_in(line)
    os.chdir(home)


if __name__ == "__main__":
    write_files()
    seed_devices()
    for page in sys.argv[1:]:
        print(f"\f{page}", flush=True)
        follow(page)
