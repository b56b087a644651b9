"""Read recordings as people save them, a bounded chunk at a time. docs/files.md has the rules.

    bytes (source) → a table of cells (delimited, arff, jsonl, npy, wav) → what each column holds (survey)
    → channels and time (columns, timing) → checked chunks (recording)

A file is read twice, first to survey its columns. Of a pipe, only what arrives at once is surveyed.
"""

from dibit_sensor.recordings.formats import open_recording
from dibit_sensor.recordings.options import ReadOptions
from dibit_sensor.recordings.recording import Chunk, Recording

__all__ = ["Chunk", "ReadOptions", "Recording", "open_recording"]
