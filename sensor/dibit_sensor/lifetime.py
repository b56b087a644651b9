"""A sensor's ties to its process: it is closed when the process ends, and is of no use in a forked child."""

import atexit
import ctypes
import os
import sys
import threading
from collections.abc import Callable

from dibit_protocol.errors import DibitError
from dibit_sensor.delivery.delivery import log

_open: set["Tie"] = set()


class Tie:
    """Until `cut`, calls `close` when the process ends, and `disown` in any child that it forks."""

    def __init__(self, close: Callable[[], None], disown: Callable[[], None]) -> None:
        self._close = close
        self.disown = disown
        _open.add(self)
        atexit.register(self.end)
        self._finalizer = None
        module = sys.modules.get("multiprocessing")
        if module and module.parent_process():
            from multiprocessing import util

            # Up to Python 3.12, a child that multiprocessing forked leaves without running atexit.
            if util.is_exiting():
                self._end_after_threads()
            else:
                self._finalizer = util.Finalize(None, self._end_after_threads, exitpriority=0)
        elif threading.current_thread() is threading.main_thread() and not threading.main_thread().is_alive():
            log.warning("A sensor that is made while Python exits must be closed, or its rows are lost.")

    def cut(self) -> None:
        _open.discard(self)
        atexit.unregister(self.end)
        if self._finalizer:
            self._finalizer.cancel()

    def end(self) -> None:
        try:
            self._close()
        except DibitError as error:
            # Nobody is left to catch it, and the program's log may be shut or go nowhere.
            print(f"dibit: {error}", file=sys.stderr, flush=True)
            if log.hasHandlers():
                log.error("%s", error)

    def _end_after_threads(self) -> None:
        _Closer(self.end).start()


class _Closer(threading.Thread):
    """Outlasts the program's own threads, which may still be adding rows."""

    def __init__(self, end: Callable[[], None]) -> None:
        super().__init__(name="dibit-closer", daemon=False)
        self._end = end

    def run(self) -> None:
        while others := [
            thread
            for thread in threading.enumerate()
            if thread.is_alive() and not thread.daemon and not isinstance(thread, _Closer)
        ]:
            others[0].join()
        self._end()


def _after_fork() -> None:
    for tie in list(_open):
        # Never freed, even at exit: closing the spool here would delete the log that the parent writes to.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(tie))
        tie.cut()
        tie.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
