"""Serves the web page's files from the package. They hold no data, so they need no token."""

import hashlib
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import PurePath

from fastapi import APIRouter, HTTPException, Request, Response

router = APIRouter(include_in_schema=False)

# Spelled out, as the system's own table can call a script text/plain, which a browser then refuses to run.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # Names come from sensors. With this, the browser refuses to parse any string as markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Checked on every load, so that an upgrade never leaves a browser with modules of two versions.
    "Cache-Control": "no-cache",
}
_INDEX = "index.html"


def _read_files(folder: Traversable, prefix: str = "") -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    for entry in folder.iterdir():
        if entry.is_dir():
            found |= _read_files(entry, f"{prefix}{entry.name}/")
        elif PurePath(entry.name).suffix in _MEDIA_TYPES:
            found[prefix + entry.name] = entry.read_bytes()
    return found


# A request picks from these by name and never reaches the file system.
_FILES = _read_files(files("dibit_aggregator") / "page")


def _reply(request: Request, name: str) -> Response:
    tag = f'"{hashlib.sha256(_FILES[name]).hexdigest()[:32]}"'
    headers = _HEADERS | {"ETag": tag}
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(_FILES[name], media_type=_MEDIA_TYPES[PurePath(name).suffix], headers=headers)


@router.api_route("/", methods=["GET", "HEAD"])
async def get_page(request: Request) -> Response:
    return _reply(request, _INDEX)


@router.api_route("/page/{name:path}", methods=["GET", "HEAD"])
async def get_file(request: Request, name: str) -> Response:
    # The index's relative links hold only at the root.
    if name not in _FILES or name == _INDEX:
        raise HTTPException(404, "The page has no such file.")
    return _reply(request, name)
