"""The manual's examples run, and the docs agree with the product."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dibit._local.launch import temporary_aggregator
from dibit_aggregator.settings import Settings
from support.tools import ROOT, program, run

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """What each page prints, when all are followed in the README's order against one aggregator."""
    program("curl"), program("cc")
    folder = tmp_path_factory.mktemp("manual")
    contents = README.read_text().partition("## Docs")[2]
    pages = ["README.md", *re.findall(r"\]\((docs/[^)]+)\)", contents)]
    with temporary_aggregator() as aggregator:
        environment = os.environ | {
            "DIBIT_URL": aggregator.url,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT / "tests"),
            "XDG_STATE_HOME": str(folder),
        }
        command = [sys.executable, "-W", "error::UserWarning", "-m", "support.reader", *pages]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return dict(part.split("\n", 1) for part in done.stdout.split("\f")[1:])


def test_the_manual_works_in_its_order_and_says_what_it_claims(shown):
    assert len(shown) == len(PAGES)
    [curled] = [json.loads(line) for line in shown["README.md"].splitlines() if line.startswith('{"stream"')]
    assert curled["n"] == 30_000 and curled["covariance"][0][0] == pytest.approx(25, rel=0.1)
    assert "n = 3,000" in shown["README.md"]

    machine, modes, fluxes, node, grafana = (
        shown[f"docs/recipes/{name}.md"] for name in ("machine", "modes", "fluxes", "lorawan", "grafana")
    )
    assert re.search(r"1[01] of 40 minutes changed\nFlow: mean fell from 32(\.\d+)? to (29\.\d+|30)", machine)
    shapes = {
        hertz: np.array(shape.split(), dtype=float)
        for hertz, shape in re.findall(r"(\S+) Hz \[(.*)\]", modes)
    }
    np.testing.assert_allclose(shapes["2.10"], [0.6, 1, 1, 0.6], atol=0.11)
    np.testing.assert_allclose(shapes["5.30"] * np.sign(shapes["5.30"][0]), [1, 0.6, -0.6, -1], atol=0.11)
    found = np.array(re.findall(r"18000 (\d+) ±", fluxes), dtype=float)
    np.testing.assert_allclose(found, 1200 * 0.16 * (np.arange(6) + 0.5) / 6, atol=6)
    assert "[1. 4. 9.]" in node and "220 rows lost" in node
    assert "n = 5,500" in shown["docs/firmware.md"] and re.search(r"node-1 +hive", shown["docs/firmware.md"])
    variances = re.findall(r"^\d [xyz] +(.*)", shown["docs/firmware.md"], re.MULTILINE)
    assert np.diag(np.loadtxt(variances)) == pytest.approx([1, 4, 9], rel=0.15)
    assert re.search(r'channel="speed".* 14[45]\d\.', grafana)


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
    assert page == README or f"({page.relative_to(ROOT)})" in README.read_text()


def test_every_setting_is_a_flag_and_in_the_docs():
    flags = {f"--{name.replace('_', '-')}" for name in Settings.model_fields}
    for text in (
        run("serve", "--help", env={"COLUMNS": "200"}).stdout,
        (ROOT / "docs" / "operations.md").read_text(),
    ):
        assert flags <= set(re.findall(r"--[a-z-]+", text))
