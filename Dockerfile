# The full image has a compiler, which the one that runs need not carry.
FROM python:3.11 AS build

WORKDIR /src
COPY . .
# The versions are pinned by constraints.txt, which the linter can't see.
# hadolint ignore=DL3013
RUN python -m venv /opt/dibit \
    && REQUIRE_C=1 /opt/dibit/bin/pip install --no-cache-dir --constraint constraints.txt ".[mqtt,notify,postgres]"

FROM python:3.11-slim

COPY --from=build /opt/dibit /opt/dibit
COPY deploy/healthcheck.py /opt/dibit/
RUN useradd --uid 10001 --no-create-home dibit && install --directory --owner dibit /data

# Defaults are variables and not flags, since a flag would override the variables that users set.
ENV PATH=/opt/dibit/bin:$PATH PYTHONUNBUFFERED=1 DIBIT_DB=/data/dibit.db XDG_STATE_HOME=/data/state
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["python", "/opt/dibit/healthcheck.py"]

# With no command it serves on every address. An explicit `serve` keeps to loopback, as it does anywhere.
ENTRYPOINT ["sh", "-c", "[ $# -gt 0 ] || set -- serve --host \"${DIBIT_HOST:-0.0.0.0}\"; exec dibit \"$@\"", "-"]
CMD []
