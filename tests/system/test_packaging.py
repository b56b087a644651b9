"""The wheel, a git URL, the Dockerfile and the compose file, as far as they can be tried without Docker."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import dibit
from dibit_sensor.signals import paper_covariance
from support.tools import ROOT, eventually, free_port, program, rows_in, worst_entry
from support.wire import get

BIN = Path(sys.executable).parent
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """Just the files that the Dockerfile copies."""
    folder = tmp_path / "src"
    folder.mkdir()
    for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.MULTILINE):
        *names, target = line.split()
        for name in names:
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, folder / target, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(ROOT / name, folder / target)
    return folder


def install(what, folder):
    """A new environment's bin folder. It borrows this one's libraries, but can't see the checkout."""
    venv.create(folder, symlinks=True)
    [packages] = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    call(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--ignore-installed",
        what,
    )
    assert call(python, "-c", "import dibit_aggregator as a; print(a.__file__)", cwd=folder).startswith(
        str(packages)
    )
    return folder / "bin"


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_outside_the_checkout(source, tmp_path, way):
    if way == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", source)
        [what] = (tmp_path / "dist").glob("*.whl")
    else:
        for step in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=t", "-c", "user.email=t@example.org", "commit", "-m", "t"],
        ):
            call(program("git"), *step, cwd=source)
        what = f"git+{source.as_uri()}"
    installed, elsewhere = install(what, tmp_path / "env"), tmp_path / "elsewhere"
    elsewhere.mkdir()
    (elsewhere / "sensor.py").write_text("raise SystemExit(1)")
    shown = call(installed / "dibit", "demo", cwd=elsewhere)
    assert "n0 = 42" in shown and "λ̃" in shown and "as float32" in shown
    errors = dict(re.findall(r"(\w+): worst entry off by (\S+)", shown))
    assert float(errors["adaptive"]) < 0.01 and float(errors["online"]) > 1
    assert [path.name for path in elsewhere.iterdir()] == ["sensor.py"]
    assert len(list(installed.parent.glob("lib/*/site-packages/dibit*/py.typed"))) == 4


def test_the_compose_file_and_the_dockerfile_are_valid():
    call(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml")
    call(BIN / "hadolint", ROOT / "Dockerfile")
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.MULTILINE)
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


class Compose(ExitStack):
    """Runs services as local processes, with addresses and /data moved to this machine."""

    def __init__(self, programs, folder, addresses):
        super().__init__()
        self.programs, self.folder, self.addresses = programs, folder, addresses

    def localize(self, text, name):
        text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", text).replace("/data", str(self.folder / name))
        for theirs, ours in self.addresses.items():
            text = text.replace(theirs, ours)
        return text.replace("0.0.0.0", "127.0.0.1")

    def up(self, name, port=None):
        service = SERVICES[name]
        [entrypoint] = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1])
        command = shlex.split(
            self.localize(service["command"], name).replace("--port 8000", f"--port {port}")
        )
        environment = {key: self.localize(value, name) for key, value in service["environment"].items()}
        process = subprocess.Popen(
            [self.programs / entrypoint, *command], env=os.environ | environment, cwd=self.folder
        )
        self.callback(process.wait)
        self.callback(process.kill)
        if port:
            check = re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)[1].replace(
                "8000", str(port)
            )
            executable, *arguments = json.loads(check)
            eventually(
                lambda: (
                    not subprocess.call([self.programs / executable, *arguments], stderr=subprocess.DEVNULL)
                )
            )


def converges(client, stream, truth):
    return rows_in(client, stream) > 8000 and worst_entry(client.estimate(stream).covariance, truth) < 0.15


def test_the_composed_services_converge(source, tmp_path):
    port = free_port()
    client = dibit.Client(f"http://127.0.0.1:{port}", "dibit-demo")
    sensors = [
        name for name, service in SERVICES.items() if "profiles" not in service and name != "aggregator"
    ]
    with Compose(
        install(source, tmp_path / "env"), tmp_path, {"aggregator:8000": f"127.0.0.1:{port}"}
    ) as compose:
        compose.up("aggregator", port)
        for name in sensors:
            assert SERVICES[name]["depends_on"] == {"aggregator": {"condition": "service_healthy"}}
            compose.up(name)
        eventually(lambda: converges(client, "plant", paper_covariance(10)))
        eventually(lambda: converges(client, "bridge", paper_covariance(9, 1, 0.6, 1)))
        eventually(lambda: [each["sensors"] for each in client.streams()] == [3, 3])
        assert get(f"{client.url}/v1/streams").status_code == 401
        assert get(f"{client.url}/").status_code == 200


def test_the_composed_replicas_share_a_stream(postgres, tmp_path):
    one, two = free_port(), free_port()
    addresses = {
        "postgresql://dibit@postgres:5432/dibit": postgres.create_database(),
        "nginx:8080": f"127.0.0.1:{one}",
    }
    with Compose(BIN, tmp_path, addresses) as compose:
        compose.up("replica-1", one)
        compose.up("replica-2", two)
        compose.up("fleet")
        assert eventually(
            lambda: converges(
                dibit.Client(f"http://127.0.0.1:{two}", "dibit-demo"), "fleet", paper_covariance(10)
            )
        )
