"""The image's health check: asks /healthz where the DIBIT_* variables say that the aggregator listens.

It uses http.client, which heeds no proxy variable and loads in milliseconds.
"""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPSConnection

host = os.environ.get("DIBIT_HOST") or "0.0.0.0"
host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
# Kubernetes sets DIBIT_PORT to tcp://… for a service named dibit.
port = int(text) if (text := os.environ.get("DIBIT_PORT", "")).isdecimal() else 8000

if os.environ.get("DIBIT_TLS_CERT"):
    # The certificate is for the name that others use. Only whether it answers matters here.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection: HTTPConnection = HTTPSConnection(host, port, timeout=4, context=context)
else:
    connection = HTTPConnection(host, port, timeout=4)
try:
    connection.request("GET", "/healthz")
    answer = connection.getresponse()
except OSError as error:
    sys.exit(f"Nothing answers at {host}:{port}: {error}")
if answer.status != 200:
    sys.exit(f"{answer.status} {answer.read().decode(errors='replace')}")
