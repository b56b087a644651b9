"""The README's examples run, and the docs agree with the product."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dibit_aggregator.settings import Settings
from support.tools import ROOT, gaussian, program, run
from support.wire import get

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install, need Docker or run until stopped. Other tests cover what they start.
NOT_RUN = ("make ", "docker ", "pip ", "source ", "dibit serve", "dibit demo")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def test_the_readmes_commands_run(serve, tmp_path):
    program("curl")
    url = serve().url
    np.savetxt(tmp_path / "pump.csv", gaussian(3000, 3), delimiter=",", header="x,y,z", comments="")
    environment = os.environ | {
        "DIBIT_URL": url,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    lines = [
        line
        for block in blocks("README.md", "sh")
        for line in block.splitlines()
        if not line.startswith(NOT_RUN)
    ]
    shown = {}
    for line in lines:
        command = line.replace("http://127.0.0.1:8000", url)
        shown[line] = subprocess.check_output(command, shell=True, cwd=tmp_path, env=environment, text=True)
    [curled] = [json.loads(text) for line, text in shown.items() if line.startswith("curl")]
    assert curled["n"] == 30_000 and curled["covariance"][0][0] == pytest.approx(25, rel=0.1)
    assert "n = 3,000" in shown[lines[-1]]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/sensors.md", "docs/arrays.md", "docs/windows.md", "docs/clocks.md"]
)
def test_the_python_examples_run(serve, tmp_path, page):
    url = serve().url
    script = "\n".join(blocks(page, "python")).replace("http://127.0.0.1:8000", url)
    assert subprocess.check_output([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path)
    assert all(stream["rows"] for stream in get(f"{url}/v1/streams").json()["streams"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_setting_is_a_flag_and_in_the_docs():
    flags = {f"--{name.replace('_', '-')}" for name in Settings.model_fields}
    for text in (
        run("serve", "--help", env={"COLUMNS": "200"}).stdout,
        (ROOT / "docs" / "operations.md").read_text(),
    ):
        assert flags <= set(re.findall(r"--[a-z-]+", text))
