"""Fixtures for processes that run beside a test, and for a real mosquitto on loopback."""

import getpass
import os
import signal
import socket
import subprocess

import pytest

from support.forking import fork
from support.radios import output
from support.tools import eventually, free_port, program


@pytest.fixture
def start(tmp_path):
    """Starts a process whose output goes to `process.log`, and kills it after the test."""
    processes = []

    def start(*command):
        with (log := tmp_path / f"{len(processes)}.log").open("w") as file:
            process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=subprocess.STDOUT)
        processes.append(process)
        process.log = log
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
        assert "Traceback" not in process.log.read_text()


class Command:
    """The `dibit` command, forked, with all that it prints in one file."""

    def __init__(self, arguments, log, variables):
        log.touch()
        self._log = log
        self._process = fork(list(map(str, arguments)), os.environ | variables, log, log)

    def said(self):
        return self._log.read_text()

    def wait(self):
        self._process.join(60)
        return self._process.exitcode

    def stop(self, number=signal.SIGTERM):
        os.kill(self._process.pid, number)
        return self.wait()

    def kill(self):
        self._process.kill()
        self.wait()


@pytest.fixture
def command(tmp_path):
    commands = []

    def start(*arguments, **variables):
        commands.append(Command(arguments, tmp_path / f"command-{len(commands)}.log", variables))
        return commands[-1]

    yield start
    for each in commands:
        each.kill()
        print(each.said())
    assert not any("Traceback" in each.said() for each in commands)


@pytest.fixture
def mosquitto(start, tmp_path):
    def serve(*settings):
        port, file = free_port(), tmp_path / "mosquitto.conf"
        file.write_text("\n".join([f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", *settings, ""]))
        start(program("mosquitto", "/usr/sbin"), "-c", file)

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        eventually(listens)
        return port

    return serve


def certificate(folder, name):
    """The files of a key and of its certificate for 127.0.0.1, which is its own authority."""
    key, cert = folder / f"{name}-key.pem", folder / f"{name}.pem"
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    output(program("openssl"), "req", "-x509", "-nodes", *curve, *subject, "-keyout", key, "-out", cert)
    return key, cert
