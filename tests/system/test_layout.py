"""docs/architecture.md has the tree as it is."""

import re

from support.tools import ROOT

PACKAGES = ["protocol/dibit_protocol", "sensor/dibit_sensor", "aggregator/dibit_aggregator", "dibit"]
BUILT = {".so", ".pyd", ".pyc"}


def files_in(folder):
    return [path for path in folder.iterdir() if path.is_file() and path.suffix not in BUILT]


FOLDERS = {path for package in PACKAGES for path in (ROOT / package).glob("**") if files_in(path)}


def described():
    """For each line of the table, its folders and the files to start at."""
    table = (ROOT / "docs" / "architecture.md").read_text().split("## The tree")[1].split("\n\n")[1]
    package = None
    for line in table.splitlines()[2:]:
        named, _, starts = line.strip("| ").split(" | ")
        folders = []
        for name in re.findall("`(.*?)`", named):
            package = package if name.startswith("…") else name
            folders.append(ROOT / name.replace("…", package))
        yield folders, re.findall("`(.*?)`", starts)


def test_every_folder_is_described_with_files_that_it_has():
    lines = list(described())
    assert {folder for folders, _ in lines for folder in folders} == FOLDERS | {ROOT / "libdibit"}
    for folders, starts in lines:
        assert set(starts) <= {path.name for folder in folders for path in files_in(folder)}


def test_no_folder_holds_over_16_files():
    assert [folder for folder in FOLDERS if len(files_in(folder)) > 16] == []
