"""The wheel, a git URL, the Dockerfile and the compose file, as far as they can be tried without Docker."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import dibit
from dibit._simulate.signals import paper_covariance
from support.installing import call, install
from support.tools import ROOT, eventually, free_port, program, rows_in, worst_entry
from support.wire import get

BIN = Path(sys.executable).parent
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.fixture
def source(tmp_path):
    """Just the files that the image's build sees."""
    folder = tmp_path / "src"
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
        else:
            shutil.copy(ROOT / name, folder / name)
    return folder


def test_without_a_compiler_the_build_succeeds_and_says_so(source, tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--wheel", source]
    # In a session of its own, the build has no terminal to write to.
    options = {"capture_output": True, "text": True, "start_new_session": True}
    bare = os.environ | {"CC": "no-such-compiler", "REQUIRE_C": ""}
    done = subprocess.run(build, env=bare, check=True, **options)
    assert "not compiled. The C compiler `no-such-compiler` was not found" in done.stdout + done.stderr
    [wheel] = source.glob("dist/*-py3-none-any.whl")
    assert "plain Python" in call(install(wheel, tmp_path / "env") / "dibit", "--version")
    assert subprocess.run(build, env=bare | {"REQUIRE_C": "1"}, **options).returncode


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_outside_the_checkout(source, tmp_path, way):
    program("gcc")
    if way == "wheel":
        # This builds the wheel from the sdist.
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", source)
        [what] = (tmp_path / "dist").glob(f"*-cp311-abi3-*_{platform.machine()}.whl")
        assert "dibit_protocol/_native.abi3.so" in zipfile.ZipFile(what).namelist()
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
    assert "in C" in call(installed / "dibit", "--version")
    (elsewhere / "sensor.py").write_text("raise SystemExit(1)")
    shown = call(installed / "dibit", "demo", cwd=elsewhere)
    assert "n0 = 42" in shown and "λ̃" in shown and "as float32" in shown
    first, *_, last = shown.splitlines()
    assert first == last and float(re.search(r"worst entry is within (\S+)", last)[1]) < 0.01
    assert [path.name for path in elsewhere.iterdir()] == ["sensor.py"]
    assert len(list(installed.parent.glob("lib/*/site-packages/dibit*/py.typed"))) == 4


def test_the_compose_file_and_the_dockerfile_are_valid():
    call(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml")
    call(BIN / "hadolint", ROOT / "Dockerfile")
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.MULTILINE)
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert all(int(each["stop_grace_period"][:-1]) >= 30 for each in SERVICES.values() if "build" in each)


def test_docker_compose_reads_the_file_with_every_profile(tmp_path):
    # A copy, so that no .env of the checkout is read.
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    profiles = {f"--profile={name}" for each in SERVICES.values() for name in each.get("profiles", [])}
    environment = {"PATH": os.defpath, "DIBIT_TOKEN": "secret"}
    said = call(program("docker-compose"), *profiles, "config", cwd=tmp_path, env=environment)
    services = yaml.safe_load(said)["services"]
    assert services.keys() == SERVICES.keys()
    assert {each["environment"]["DIBIT_TOKEN"] for each in services.values() if "build" in each} == {"secret"}


class Compose(ExitStack):
    """Runs services as local processes, with addresses and /data moved to this machine."""

    def __init__(self, programs, folder, addresses):
        super().__init__()
        self.programs, self.folder, self.addresses = programs, folder, addresses

    def localize(self, text, name):
        text = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", text).replace("/data", str(self.folder / name))
        for theirs, ours in self.addresses.items():
            text = text.replace(theirs, ours)
        return text

    def up(self, name, port=None, **variables):
        service = SERVICES[name]
        command = json.loads(instruction("ENTRYPOINT")) + shlex.split(service.get("command", ""))
        settings = dict(pair.split("=") for pair in instruction("ENV").split()) | service["environment"]
        environment = {key: self.localize(value, name) for key, value in settings.items()}
        environment |= {"PATH": f"{self.programs}:{os.defpath}", "DIBIT_HOST": "127.0.0.1", **variables}
        options = {"env": os.environ | environment | {"DIBIT_PORT": str(port)}, "cwd": self.folder}
        process = subprocess.Popen(command, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        if port:
            check = json.loads(
                instruction("HEALTHCHECK").split(" CMD ")[1].replace("/opt/dibit", f"{ROOT}/deploy")
            )
            eventually(
                lambda: not subprocess.call(check, stderr=subprocess.DEVNULL, **options) or time.sleep(0.2)
            )


def instruction(name):
    return re.search(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)[1]


def converges(client, stream, truth):
    return rows_in(client, stream) > 8000 and worst_entry(client.estimate(stream).covariance, truth) < 0.15


def test_the_composed_services_converge(tmp_path):
    port = free_port()
    client = dibit.Client(f"http://127.0.0.1:{port}", "dibit-demo")
    sensors = [
        name for name, service in SERVICES.items() if "profiles" not in service and name != "aggregator"
    ]
    with Compose(BIN, tmp_path, {"aggregator:8000": f"127.0.0.1:{port}"}) as compose:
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
        # The health check must pass by a proxy that is meant for the outside world.
        compose.up("replica-2", two, http_proxy=f"http://127.0.0.1:{free_port()}", no_proxy="")
        compose.up("fleet")
        assert eventually(
            lambda: converges(
                dibit.Client(f"http://127.0.0.1:{two}", "dibit-demo"), "fleet", paper_covariance(10)
            )
        )
    assert not list(tmp_path.rglob("*.db"))
