"""The thread that sends to one receiver. Each has its own, so a dead one holds up nothing else."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from dibit_aggregator.store import receivers
from dibit_aggregator.store.db.database import Database
from dibit_aggregator.store.receivers import Notification, Turn
from dibit_aggregator.watching.notifications.receiver import MANY_TRIES, DeliveryError, Receiver
from dibit_protocol.retries import pause_after

_REST = 0.5
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0


def _pause_after(failures: int, asked: float | None = None) -> float:
    return pause_after(failures, asked, first=_FIRST_PAUSE, longest=_LONGEST_PAUSE)


class Notifier(threading.Thread):
    def __init__(
        self,
        db: Database,
        receiver: Receiver,
        stopping: threading.Event,
        guarded: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        super().__init__(name="dibit-notify", daemon=True)
        self._db = db
        self._receiver = receiver
        self._stopping = stopping
        self._guarded = guarded
        self._doing = f'Notifying the receiver "{receiver.name}"'

    def run(self) -> None:
        while not self._stopping.wait(_REST):
            with self._guarded(self._doing):
                while not self._stopping.is_set() and self.take_turn():
                    pass

    def take_turn(self) -> bool:
        """False if there is nothing to do now."""
        turn = receivers.take_turn(self._db, self._receiver.key)
        if turn is None:
            return False
        with self._renewing(turn):
            pause = self._send(turn)
        receivers.end_turn(self._db, turn, pause)
        return True

    @contextmanager
    def _renewing(self, turn: Turn) -> Iterator[None]:
        """However slow the receiver is, no other aggregator overtakes this one."""
        done = threading.Event()

        def renew() -> None:
            while not done.wait(receivers.TURN / 3) and not self._stopping.is_set():
                with self._guarded(self._doing):
                    receivers.renew(self._db, turn)

        threading.Thread(target=renew, name="dibit-notify-turn", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _send(self, turn: Turn) -> float:
        """Returns the seconds for which the receiver is then to be left in peace."""
        for notification in turn.notifications:
            try:
                self._try(notification)
            except DeliveryError as error:
                with self._guarded(self._doing):
                    raise
                # Whoever names a time to come back has nothing against the message.
                if error.tries is None or error.retry_after:
                    receivers.mark_unreached(self._db, turn, str(error))
                    return max(_pause_after(turn.failures + 1, error.retry_after), self._receiver.pause)
                self._mark_refused(turn, notification, str(error), error.tries)
                if notification is not turn.notifications[-1] and self._stopping.wait(self._receiver.pause):
                    break
            else:
                receivers.mark_heard(self._db, turn, notification, self._receiver.repeat_after)
                break
        return self._receiver.pause

    def _try(self, notification: Notification) -> None:
        try:
            self._receiver.send(notification.alert)
        except DeliveryError:
            raise
        except Exception as error:
            # Nor may one that can't be put into a message hold back the others.
            reason = f"It could not be sent: {self._receiver.quote(repr(error))}"
            raise DeliveryError(reason, tries=MANY_TRIES) from None

    def _mark_refused(self, turn: Turn, notification: Notification, reason: str, tries: int) -> None:
        refusals = notification.refusals + 1
        pass_over = notification.is_passed_over or (refusals >= tries and not notification.is_repeat)
        receivers.mark_refused(self._db, turn, notification, reason, _pause_after(refusals), pass_over)
