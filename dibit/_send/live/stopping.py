"""Stopping at a point of a sender's own choice, so that no row is caught half-way."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_signals(handle: Callable[[int], None], *numbers: int) -> Iterator[None]:
    """Within the block, the first of these signals goes to `handle`. A second one interrupts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in numbers}

    def handle_once(received: int, _frame: object) -> None:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        handle(received)

    for number in numbers:
        signal.signal(number, handle_once)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Terminated(KeyboardInterrupt):
    pass


@contextmanager
def until_terminated() -> Iterator[None]:
    """SIGTERM unwinds the block as Ctrl-C would, and the program goes on after it."""

    def interrupt(_number: int) -> None:
        raise _Terminated

    try:
        with on_signals(interrupt, signal.SIGTERM):
            yield
    except _Terminated:
        pass
