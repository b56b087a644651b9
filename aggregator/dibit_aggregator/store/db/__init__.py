"""The database itself: connections, tables, migrations and copies."""

from sqlalchemy import Connection

__all__ = ["Connection"]
"""Code outside the store passes connections on, and writes no SQL."""
