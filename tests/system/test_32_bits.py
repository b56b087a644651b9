"""A 32-bit machine gives the same answers as this one. `.ci/arm` sets ARM_PYTHON and runs this."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from support.tools import ROOT

PROGRAM = ROOT / "tests" / "system" / "every_branch.py"


def results(python, folder):
    return json.loads(subprocess.check_output([python, PROGRAM], env=os.environ | {"TMPDIR": str(folder)}))


@pytest.mark.slow
@pytest.mark.skipif("ARM_PYTHON" not in os.environ, reason=".ci/arm runs it")
@pytest.mark.timeout(900)
def test_sensor_and_aggregator_give_the_same_answers(tmp_path):
    (_, here), (size, there) = results(sys.executable, tmp_path), results(os.environ["ARM_PYTHON"], tmp_path)
    assert size == 4 and list(there) == list(here)
    for name, (counts, *numbers) in here.items():
        assert there[name][0] == counts, name
        deviation = np.sqrt(np.abs(np.diag(numbers[1]))) + 1e-300
        scales = deviation, np.outer(deviation, deviation), np.outer(deviation, deviation)
        for ours, theirs, scale in zip(numbers, there[name][1:], scales, strict=True):
            scale = np.maximum(scale, 1e-200)
            np.testing.assert_allclose(
                np.array(theirs) / scale, np.array(ours) / scale, 1e-4, 1e-4, err_msg=name
            )
