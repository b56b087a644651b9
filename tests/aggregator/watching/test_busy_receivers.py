import time
from email.utils import formatdate

import pytest

import dibit
from support.machines import REFERENCE, faulty, replay
from support.receiving import Webhook
from support.tools import eventually


@pytest.mark.slow
def test_a_receiver_gets_nothing_for_as_long_as_its_retry_after_asks(serve):
    with Webhook() as plain, Webhook() as in_seconds, Webhook() as by_date:
        hooks = plain, in_seconds, by_date
        for hook in hooks:
            hook.status = 429
        in_seconds.headers = {"Retry-After": "600"}
        by_date.headers = {"Retry-After": formatdate(time.time() + 600, usegmt=True)}
        url = serve("--webhook", ",".join(hook.url for hook in hooks)).url
        replay(url, "pump", faulty(900, (660, 900)))
        for name in ("one", "another"):
            dibit.Client(url).watch("pump", REFERENCE, "30s", name=name, silence=0)
        # By then a receiver that asks for no pause has been tried again and again, with the oldest alert.
        eventually(lambda: len(plain.tries) >= 3 and in_seconds.tries and by_date.tries)
        assert len(set(plain.tries)) == 1
        assert len(in_seconds.tries) == len(by_date.tries) == 1
