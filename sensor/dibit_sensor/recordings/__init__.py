"""Read recordings as people save them, a bounded chunk at a time. docs/files.md has the rules.

    bytes (source, tail) → a table of cells (formats/, text/) → what each column holds (columns/survey)
    → which are channels, times and labels (plan) → checked numbers (values, time/seconds)
    → rows (long/pivot, recording)

All of a file is surveyed before its rows are given. Of a pipe, only what arrives at once is.
"""

from dibit_sensor.recordings.formats.detection import open_recording
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.recording import Recording
from dibit_sensor.recordings.table import Chunk

__all__ = ["Chunk", "ReadOptions", "Recording", "open_recording"]
