FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1

WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY protocol protocol
COPY sensor sensor
COPY aggregator aggregator
COPY dibit dibit
# The versions are pinned by constraints.txt, which the linter can't see.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt ".[postgres]" \
    && useradd --uid 10001 --no-create-home dibit \
    && install --directory --owner dibit /data

USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz', timeout=4)"]

ENTRYPOINT ["dibit"]
CMD ["serve", "--host", "0.0.0.0", "--db", "/data/dibit.db"]
