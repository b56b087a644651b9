"""What the aggregator makes of its environment and its parent."""

import os
import socket
import subprocess
import sys

import httpx
import pytest

from dibit_aggregator.settings import Settings
from support.tools import ROOT, eventually, program, run


def is_free(url):
    try:
        socket.create_server(("127.0.0.1", httpx.URL(url).port)).close()
    except OSError:
        return False
    return True


def test_workers_stop_when_their_parent_is_killed(serve):
    server = serve("--workers", 2)
    server.process.kill()
    eventually(lambda: is_free(server.url))
    eventually(lambda: "Stopped." in server.log.read_text())


@pytest.mark.slow
def test_a_temporary_aggregator_stops_when_its_program_is_killed(tmp_path):
    code = (
        "import os, dibit._local.launch\n"
        "with dibit._local.launch.temporary_aggregator() as child:\n"
        "    print(child.url, flush=True); os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    url = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, env=environment
    ).stdout
    eventually(lambda: is_free(url.strip()))


@pytest.mark.parametrize(("value", "port"), [("tcp://127.0.0.1:80", 8000), ("", 8000), ("81", 81)])
def test_the_variables_that_kubernetes_sets_for_a_service_are_ignored(monkeypatch, value, port):
    monkeypatch.setenv("DIBIT_PORT", value)
    for name in ("PORT_80_TCP", "SERVICE_HOST", "SERVICE_PORT", "DB_PORT", "DB_SERVICE_HOST"):
        monkeypatch.setenv(f"DIBIT_{name}", "tcp://127.0.0.1:80")
    assert (Settings().port, Settings().db) == (port, "dibit.db")


def test_a_faulty_variable_is_named():
    assert "DIBIT_MAX_STREAMS" in run("serve", status=1, env={"DIBIT_MAX_STREAMS": "many"}).stderr


def test_the_images_health_check_follows_port_and_tls(serve, tmp_path):
    pem = tmp_path / "both.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=dibit"]
    subprocess.run(
        [program("openssl"), *request, "-keyout", pem, "-out", pem], check=True, capture_output=True
    )
    server = serve("--tls-cert", pem)
    variables = {"DIBIT_PORT": str(httpx.URL(server.url).port), "DIBIT_TLS_CERT": str(pem)}
    check = [sys.executable, ROOT / "deploy" / "healthcheck.py"]
    assert subprocess.run(check, env=variables).returncode == 0
    server.kill()
    assert "Nothing answers" in subprocess.run(check, env=variables, capture_output=True, text=True).stderr


@pytest.mark.parametrize("command", ["backup", "migrate", "streams delete"])
def test_a_missing_argument_is_asked_for(command):
    """Some pairs of typer and click let it through as None."""
    assert "Missing" in run(*command.split(), status=2).stderr
