"""A PostgreSQL cluster of the tests' own, which they may stop and start."""

from benchmarks.live.cluster import DEBIAN_FOLDERS, Cluster
from support.tools import program


class Postgres(Cluster):
    def __init__(self):
        super().__init__(program("initdb", *DEBIAN_FOLDERS))
