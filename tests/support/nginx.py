"""deploy/nginx.conf under a real nginx, with its addresses moved to loopback."""

import re
import socket
import subprocess
from contextlib import contextmanager

from support.tools import ROOT, eventually, program


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, port, replicas):
    site = (ROOT / "deploy" / "nginx.conf").read_text().replace("listen 8080", f"listen 127.0.0.1:{port}")
    for index, url in enumerate(replicas):
        site = site.replace(f"replica-{index + 1}:8000", url.removeprefix("http://"))
    # The addresses are fixed, and Debian's nginx is too old to look names up again.
    site = re.sub(r"resolver .*| resolve(?=;)", "", site)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; "
        f"events {{}} http {{ access_log off; {paths}\n{site} }}"
    )
    command = [program("nginx", "/usr/sbin"), "-e", folder / "nginx.log", "-c", folder / "nginx.conf"]
    with subprocess.Popen(command) as process:
        try:
            eventually(lambda: _listens(port))
            yield
        finally:
            process.kill()
