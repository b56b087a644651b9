"""Schemathesis tries every route with the boundaries of its parameters, and with EXAMPLES random requests."""

import os
import sys
from pathlib import Path

import pytest

from support.installing import call
from support.tools import ROOT, gaussian, program, send
from support.wire import get

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.timeout(900)
def test_schemathesis_finds_no_server_error(serve, tmp_path):
    url = serve("--token", "secret").url
    send(url, "0", gaussian(500, 2), token="secret")
    (tmp_path / "schemathesis.toml").write_text(
        'hooks = "support.fuzzing"\n[[operations]]\ninclude-method = "GET"\nparameters = { stream = "0" }\n'
    )
    call(
        *(program("schemathesis", Path(sys.executable).parent), "run", f"{url}/openapi.json"),
        *("--checks", CHECKS, "--phases", "coverage,fuzzing", "--seed", "1"),
        *("--max-examples", os.environ.get("EXAMPLES", "30"), "-H", "Authorization: Bearer secret"),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
    )
    assert 'status="200"' in get(f"{url}/metrics", "secret").text
