"""Environments with another copy of dibit in them."""

import subprocess
import sysconfig
import venv


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(what, folder):
    """A new environment's bin folder. It borrows this one's libraries, but can't see the checkout."""
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    call(python, "-m", "pip", "install", *offline, "--ignore-installed", what)
    home = call(python, "-c", "import dibit_aggregator as a; print(a.__file__)", cwd=folder)
    assert home.startswith(str(packages))
    return folder / "bin"
