"""How the page's files are served."""

import re
from importlib.resources import files

import httpx

FOLDER = files("dibit_aggregator") / "page"
TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def test_every_file_is_served_without_a_token_under_a_strict_policy(serve):
    with httpx.Client(base_url=serve("--token", "a-secret-for-the-page").url) as http:
        for file in FOLDER.rglob("*.*"):
            response = http.get("/" if file.name == "index.html" else f"/page/{file.relative_to(FOLDER)}")
            assert response.content == file.read_bytes()
            assert response.headers["content-type"].partition(";")[0] == TYPES[file.name.rpartition(".")[2]]
            assert response.headers["x-content-type-options"] == "nosniff"
            policy = response.headers["content-security-policy"]
            assert "default-src 'none'" in policy
            assert not re.search(r"unsafe|\*|data:|http", policy)


def test_nothing_else_is_served(url):
    for name in (
        "absent.js",
        "index.html",
        "..%2Fsettings.py",
        "%2E%2E",
        "views",
        "views/..%2F..%2Fsettings.py",
    ):
        assert httpx.get(f"{url}/page/{name}").status_code == 404


def test_an_unchanged_file_is_not_sent_again(url):
    tag = httpx.head(f"{url}/page/main.js").headers["etag"]
    assert httpx.get(f"{url}/page/main.js", headers={"If-None-Match": tag}).status_code == 304
    assert httpx.get(f"{url}/page/api.js", headers={"If-None-Match": tag}).status_code == 200
