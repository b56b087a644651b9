"""Version 2 to 3."""

from sqlalchemy import Connection

from dibit_aggregator.store.db.schema import frames


def reshape(connection: Connection) -> None:
    # An aggregator of an earlier release that is still running can then neither append nor fold.
    connection.exec_driver_sql("ALTER TABLE frames RENAME COLUMN crc TO body_crc")
    connection.exec_driver_sql("DROP INDEX frames_by_stream")
    if connection.dialect.name == "sqlite":
        # SQLite drops AUTOINCREMENT only with the table.
        columns = "id, stream_id, run_id, start_row, stop_row, cost, received, error, body_crc, body"
        connection.exec_driver_sql("ALTER TABLE frames RENAME TO old_frames")
        frames.create(connection)
        connection.exec_driver_sql(f"INSERT INTO frames ({columns}) SELECT {columns} FROM old_frames")
        connection.exec_driver_sql("DROP TABLE old_frames")


def fill(connection: Connection) -> None:
    pass
