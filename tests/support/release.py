"""The releases, installed from git history."""

import shutil
import subprocess
import uuid

import pytest

from dibit._local.launch import Child
from support.installing import call, install
from support.tools import ROOT, program

COMMITS = {"1.0": "3707e7f", "1.1": "913360c"}


def only(version):
    """Marks a test that runs with one release as `released`, and not with each."""
    return pytest.mark.parametrize("released", [version], indirect=True)


class Release:
    def __init__(self, version, folder):
        self.version, commit = version, COMMITS[version]
        archive = [program("git"), "archive", "--output", folder / "release.tar", commit]
        if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
            pytest.fail(f"The commit {commit} is not in this checkout. Run `git fetch --unshallow`.")
        shutil.unpack_archive(folder / "release.tar", folder / "source")
        self._folder, self._children = folder, []
        self._bin = install(folder / "source", folder / "env")
        [self.packages] = folder.glob("env/lib/*/site-packages")

    def run(self, code, *arguments):
        """What a Python program prints when it runs against the release."""
        return call(self._bin / "python", "-c", code, *map(str, arguments), cwd=self._folder)

    def serve(self, *arguments, db=None):
        """Its aggregator, with .url, .log, .stop and .kill."""
        name = self._folder / uuid.uuid4().hex
        arguments = ["--db", str(db or name.with_suffix(".db")), *map(str, arguments)]
        # The path comes before this environment's own copy.
        self._children.append(Child(arguments, name, {"PYTHONPATH": str(self.packages)}))
        return self._children[-1]

    def stop_all(self):
        for child in self._children:
            child.kill()
