"""Opens a file for reading so that its owner can still rename or delete it."""

import os
import sys

_GENERIC_READ = 0x8000_0000
_SHARE_READ_WRITE_DELETE = 0x1 | 0x2 | 0x4
_OPEN_EXISTING = 3
_ATTRIBUTE_NORMAL = 0x80


def shared(name: str, flags: int) -> int:
    """An `opener` for `open(name, "rb")`."""
    if sys.platform == "win32" and os.path.isfile(name):  # noqa: PTH113
        import ctypes
        import msvcrt
        from ctypes import wintypes

        # The C library, which os.open calls, never shares the right to delete, and a rename needs that too.
        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        word, pointer = wintypes.DWORD, wintypes.LPVOID
        create.argtypes = [wintypes.LPCWSTR, word, word, pointer, word, word, wintypes.HANDLE]
        create.restype = wintypes.HANDLE
        path = os.fspath(name)
        handle = create(
            path, _GENERIC_READ, _SHARE_READ_WRITE_DELETE, None, _OPEN_EXISTING, _ATTRIBUTE_NORMAL, None
        )
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)
    # A serial port must not become the terminal that controls this process.
    return os.open(name, flags | getattr(os, "O_NOCTTY", 0))
