"""The thread that commits for all requests. Those that wait together share a transaction and its sync."""

import asyncio
import queue
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

from dibit_aggregator.store.ingest.append import Submission
from dibit_protocol.errors import DibitError, StorageError

Outcome = int | DibitError | None
"""What `Appender.append` gives for a submission."""

_MOST_REQUESTS = 1024
_MOST_BYTES = 32 * 2**20
# Seconds for which a request waits for a stream that another aggregator holds, before it gets 503.
_LOCK_PATIENCE = 5.0

# While sensors send at their own pace, commits are this many seconds apart, unless so many requests wait.
_SPACING, _COMPANY = 0.2, 25
# A connection that sends again within this many seconds is working off a queue, and is never held back.
_HURRY = 0.5
# After so many waits in a row that nobody joined, there is none for this many seconds.
_VAIN_WAITS, _RESPITE = 3, 5.0
_REMEMBERED_CONNECTIONS = 2**14


class Pacing:
    """Whether a commit waits for more requests.

    A commit costs several times what a small frame adds to it, in CPU time and in pages written. A live
    sensor doesn't mind a short wait, but whoever sends one request after another would be slowed by it.
    """

    def __init__(self) -> None:
        self._last_seen: OrderedDict[Hashable, float] = OrderedDict()
        self._next_commit = 0.0
        self._vain_waits = 0
        self._respite_until = 0.0

    def is_in_a_hurry(self, connection: Hashable, now: float) -> bool:
        """Ask once for each request. Nothing tells yet that a new connection isn't."""
        last = self._last_seen.pop(connection, now)
        self._last_seen[connection] = now
        if len(self._last_seen) > _REMEMBERED_CONNECTIONS:
            self._last_seen.popitem(last=False)
        return now - last < _HURRY

    def wait(self, now: float) -> float:
        """Seconds for which requests that are in no hurry should wait."""
        return max(self._next_commit - now, 0) if now >= self._respite_until else 0

    def note_commit(self, requests: int, waited: bool, now: float) -> None:
        self._next_commit = now + _SPACING
        if requests > 1:
            self._vain_waits = 0
        elif waited:
            self._vain_waits += 1
        if self._vain_waits == _VAIN_WAITS:
            self._vain_waits = 0
            self._respite_until = now + _RESPITE


class _Waiter(NamedTuple):
    submission: Submission
    future: "asyncio.Future[int]"
    since: float


class Committer:
    def __init__(self, commit: Callable[[list[Submission]], list[Outcome]]) -> None:
        self._commit = commit
        self._queue: queue.SimpleQueue[_Waiter | None] = queue.SimpleQueue()
        self._pacing = Pacing()
        self._hurry = threading.Event()
        self._thread = threading.Thread(target=self._commit_forever, name="dibit-commit", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Once what is queued has been committed."""
        self._queue.put(None)
        self._hurry.set()
        self._thread.join()

    def submit(self, submission: Submission, connection: Hashable) -> "asyncio.Future[int]":
        """From the event loop. `connection` is anything that tells the request's connection from others."""
        now = time.monotonic()
        future: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._queue.put(_Waiter(submission, future, now))
        if self._pacing.is_in_a_hurry(connection, now) or self._queue.qsize() >= _COMPANY:
            self._hurry.set()
        return future

    def _commit_forever(self) -> None:
        stopping = False
        deferred: list[_Waiter] = []
        while not stopping or deferred:
            # The longer another process has held a stream, the less often deferred requests ask for it.
            pause = min((time.monotonic() - deferred[-1].since) / 4, 0.05) + 0.001 if deferred else None
            fresh, stop = self._gather(pause)
            stopping |= stop
            if waiters := deferred + fresh:
                deferred = self._settle(waiters)

    def _gather(self, patience: float | None) -> tuple[list[_Waiter], bool]:
        """The requests for the next commit, and whether to stop."""
        try:
            waiter = self._queue.get(timeout=patience)
        except queue.Empty:
            return [], False
        is_behind = patience is not None or self._queue.qsize() >= _COMPANY
        wait = 0 if is_behind else self._pacing.wait(time.monotonic())
        waited = wait > 0 and not self._hurry.wait(wait)
        self._hurry.clear()
        waiters: list[_Waiter] = []
        size = 0
        while waiter is not None:
            waiters.append(waiter)
            size += waiter.submission.size
            if self._queue.empty() or len(waiters) >= _MOST_REQUESTS or size >= _MOST_BYTES:
                self._pacing.note_commit(len(waiters), waited, time.monotonic())
                return waiters, False
            waiter = self._queue.get()
        return waiters, True

    def _settle(self, waiters: list[_Waiter]) -> list[_Waiter]:
        """Commit and answer. Returns those whose streams another process holds."""
        outcomes = self._commit([waiter.submission for waiter in waiters])
        deferred = []
        answers: list[tuple[_Waiter, int | DibitError]] = []
        for waiter, outcome in zip(waiters, outcomes, strict=True):
            if outcome is not None:
                answers.append((waiter, outcome))
            elif time.monotonic() - waiter.since > _LOCK_PATIENCE:
                held = f'Another aggregator holds the stream "{waiter.submission.stream}". Try later.'
                answers.append((waiter, StorageError(held)))
            else:
                deferred.append(waiter)
        waiters[0].future.get_loop().call_soon_threadsafe(_answer, answers)
        return deferred


def _answer(answers: list[tuple[_Waiter, int | DibitError]]) -> None:
    for waiter, outcome in answers:
        if waiter.future.done():
            continue
        if isinstance(outcome, DibitError):
            waiter.future.set_exception(outcome)
        else:
            waiter.future.set_result(outcome)
