"""`--notify`, through the real Apprise, to mocks of the services."""

import logging
import sys
import time
from dataclasses import replace

import pytest

import dibit
from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.settings import Settings
from dibit_aggregator.watching.notifications.addresses import receivers_of
from dibit_aggregator.watching.notifications.receiver import DeliveryError
from support.machines import REFERENCE, faulty, replay
from support.services import SECRET, Chats, Mail
from support.serving import in_this_process
from support.tools import eventually, run
from support.wire import get

CHATS = ["slack", "discord", "teams", "ntfy"]
NAMES = [
    "<!channel> <@U123> <https://a.example|here>",
    "@everyone x@here <@&42> <@7>",
    "<at>ops</at> {{DATE(2026-01-01T00:00:00Z)}}",
    "*a* _b_ `c` ~~d~~ ||e|| [f](https://a.example) <b>g</b>",
    "=?utf-8?q?x=0D=0ABcc:_a@b.example?= \u2028Bcc: a@b.example",
]


def alert_of(name, causes=1):
    whose = {"id": "9f2c", "stream": name, "watch": name, "sensor": None, "kind": "changed"}
    return Alert(**whose, started=0, ended=None, raised=0, score=2, causes=[f"{name}: mean rose"] * causes)


def receiver_at(address):
    [receiver] = receivers_of(Settings(notify=address))
    return receiver


def failure_of(receiver):
    with pytest.raises(DeliveryError) as failed:
        receiver.send(alert_of("pump"))
    return failed.value


@pytest.fixture
def chats(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    with Chats() as mock:
        strays = mock.catch_all_requests(monkeypatch)
        yield mock
    assert not strays
    assert not [each for each in caplog.get_records("call") if SECRET in each.getMessage()]


@pytest.fixture
def mail(chats):
    with Mail() as mock:
        yield mock


@pytest.mark.slow
@pytest.mark.parametrize("service", [*CHATS, "mail"])
def test_a_service_takes_any_alert_and_names_stay_text(chats, mail, service):
    mock = mail if service == "mail" else chats
    receiver = receiver_at(mail.address if service == "mail" else chats.addresses[service])
    receiver.send(alert_of("R&D flow_rate_2"))
    receiver.send(replace(alert_of("pump"), ended=60))
    assert mock.shown[0].count("R&D flow_rate_2: mean rose") == 2
    assert (
        mock.shown[1].startswith("Resolved: pump") and "to 1970-01-01T00:01:00Z, alert 9f2c" in mock.shown[1]
    )
    for name in NAMES:
        receiver.send(alert_of(name))
        assert service not in ("mail", "ntfy") or f"{name}: mean rose" in mock.shown[-1]
    for sign in "x&😀é*:":
        receiver.send(alert_of(sign * 260, causes=10))
    assert (len(mock.shown), mock.acted_on) == (2 + len(NAMES) + 6, [])


def test_names_stay_text_in_what_a_webhook_or_alertmanager_passes_to_a_chat(chats):
    slack = f"http://127.0.0.1:{chats.port}/services/T0001/B0001/{SECRET}"
    manager, hook = receivers_of(Settings(alertmanager="http://127.0.0.1", webhook=slack))
    for name in NAMES:
        hook.send(alert_of(name))
        [sent] = manager.body(alert_of(name))
        chats.discord(
            f"/api/webhooks/1234567890/{SECRET}", {"content": " ".join(sent["annotations"].values())}
        )
        assert hook.body(alert_of(name))["stream"] == sent["labels"]["stream"] == name
    assert (len(chats.shown), chats.acted_on) == (2 * len(NAMES), [])


def test_a_discord_address_given_to_webhook_is_told_where_it_belongs(chats):
    address = f"http://127.0.0.1:{chats.port}/api/webhooks/1234567890/{SECRET}"
    reason = str(failure_of(*receivers_of(Settings(webhook=address))))
    assert "Cannot send an empty message" in reason and "Pass this address to --notify" in reason
    with pytest.raises(dibit.InputError, match="to --notify"):
        receivers_of(Settings(webhook=f"discord://1234567890/{SECRET}"))


@pytest.mark.slow
@pytest.mark.parametrize("service", CHATS)
def test_apprise_neither_sleeps_nor_tries_again_and_the_reply_comes_through(chats, monkeypatch, service):
    receiver = receiver_at(
        chats.addresses[service] + ("&" if "?" in chats.addresses[service] else "?") + "retry=3"
    )
    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    limit = {
        "Retry-After": "90",
        "X-RateLimit-Remaining": "0",
        "X-RateLimit-Reset": str(int(time.time()) + 90),
    }
    chats.refusal = 429, "rate_limited", limit
    busy = failure_of(receiver)
    assert (busy.retry_after, busy.tries, str(busy)) == (90, None, "It answered 429: rate_limited")
    chats.refusal = 302, "", {"Location": "/login"}
    assert str(failure_of(receiver)) == "It answered 302."
    chats.refusal = 400, f"<html><p>Bad: {SECRET}</p></html>", {}
    assert str(failure_of(receiver)) == "It answered 400: Bad: …"
    assert (chats.requests, slept) == (3, [])

    chats.refusal = None
    wrong = failure_of(receiver_at(chats.addresses[service].replace(SECRET, SECRET[::-1])))
    said = {"slack": "no_service", "discord": "Unknown Webhook", "teams": "not valid", "ntfy": "forbidden"}
    assert said[service] in str(wrong) and wrong.tries
    chats.server_close()
    away = failure_of(receiver)
    assert "Connection refused" in str(away) and SECRET not in str(away) and away.tries is None


@pytest.mark.slow
def test_a_mail_servers_reason_is_given_and_nobody_gets_a_message_twice(mail):
    receiver = receiver_at(mail.address)
    mail.refusal = "451 4.7.1 Greylisted"
    later = failure_of(receiver)
    assert (str(later), later.tries) == ("It answered 451: 4.7.1 Greylisted", None)
    mail.refusal = None

    with_stranger = receiver_at(f"{mail.address},gone@plant.example")
    for _ in range(2):
        refused = failure_of(with_stranger)
        assert str(refused) == "It answered 550: 5.1.1 No such user" and refused.tries
    assert len(mail.shown) == 1
    with_copy = receiver_at(f"{mail.address}&cc=gone@plant.example")
    assert "No such user" in str(failure_of(with_copy))
    with_copy.send(alert_of("pump"))
    assert len(mail.shown) == 2
    mail.server_close()
    away = failure_of(receiver)
    assert "Connection refused" in str(away) and away.tries is None


@pytest.mark.slow
def test_an_aggregator_reaches_all_five_and_shows_who_refuses(chats, mail, tmp_path):
    revoked = chats.addresses["discord"].replace("1234567890", "1234567891")
    flags = "--notify", ",".join(chats.addresses.values()), "--notify", mail.address, "--notify", revoked
    with in_this_process("--db", tmp_path / "dibit.db", "--token", "t" * 24, *flags) as url:
        client = dibit.Client(url, "t" * 24)
        replay(url, "pump", faulty(900, (660, 780)), token="t" * 24)
        client.watch("pump", REFERENCE, "30s", silence=0)
        eventually(lambda: (len(chats.shown), len(mail.shown)) == (8, 2))
        assert sum(each.startswith("Resolved: pump: c1: mean rose") for each in chats.shown + mail.shown) == 5
        [failing] = eventually(lambda: [each for each in client.receivers() if each["failure"]])
        [warning] = failing["warnings"]
        assert warning.startswith('The receiver "Discord" has yet to take 2') and "Unknown Webhook" in warning
        assert warning in client.watches("pump")[0]["warnings"]
        for command in ("watch", "alerts"):
            assert warning in run(command, "--url", url, "--token", "t" * 24).stderr
        metrics = get(f"{url}/metrics", headers={"Authorization": f"Bearer {'t' * 24}"}).text
        [line] = [each for each in metrics.splitlines() if each.startswith("dibit_receiver_failing{")]
        assert "Unknown Webhook" in line and SECRET not in metrics

        viewer = dibit.Client(url, client.create_token("viewer", "read", "pump"))
        assert "A receiver doesn't take" in viewer.watches()[0]["warnings"][-1]
        with pytest.raises(dibit.RefusedError, match="limited to the stream"):
            viewer.receivers()


@pytest.mark.slow
@pytest.mark.parametrize(
    "address",
    [
        SECRET,
        f"slak://{SECRET}",
        f"discord://{SECRET}",
        f"https://127.0.0.1/{SECRET}",
        f"mailto://u:{SECRET}@?to=x",
    ],
)
def test_a_bad_address_is_refused_at_the_start_without_its_secret(chats, address, tmp_path):
    flags = "--db", tmp_path / "dibit.db", "--notify", f"{chats.addresses['ntfy']} {address}"
    with pytest.raises(dibit.InputError, match="Address 2 of --notify") as refused, in_this_process(*flags):
        pass
    assert SECRET not in str(refused.value)


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    monkeypatch.delitem(sys.modules, "dibit_aggregator.watching.notifications.services", raising=False)
    with pytest.raises(dibit.InputError, match='needs the extra "notify"'):
        receiver_at("ntfy://127.0.0.1/topic")
