"""Accepting, muting and editing from the page, and what it says of a watch and its stream."""

import time

import numpy as np
import pytest
from playwright.sync_api import expect

import dibit
from support.browsing import HOSTILE, an_hour_on, browser_fixture, shows_rows, visit  # noqa: F401
from support.receiving import Webhook
from support.tools import eventually, gaussian, send
from support.wire import get

SECRET = "a-secret-for-the-page"


def send_faulty(url, stream, sensor="s", seed=0, **settings):
    rows = gaussian(3000, 3, seed)
    rows[2400:, -1] += 6
    send(url, stream, rows, sensor, times=np.arange(3000) / 20, **settings)


def act(page, action, **fields):
    page.click(f"#state-actions [value={action}]")
    for name, value in fields.items():
        page.fill(f"#{action}-{name}", value)
    page.click("dialog[open] .primary")


def test_mute_edit_and_accept(browser, url, client, stream):
    for seed, sensor in enumerate(["a", HOSTILE]):
        send_faulty(url, stream, sensor, seed)
    periods = [(0, 40), (50, 100)]
    client.watch(stream, periods, "5s", name="a b?", each_sensor=True, channels=["c0", "c2"], silence=0)

    def watch():
        return client.watches(stream)[0]

    def firing():
        return {each["sensor"]: each["id"] for each in client.alerts(stream, firing=True)}

    before, alerts = watch(), firing()
    with visit(browser, url, f"stream={stream}&sensor=a", failures="422") as page:
        card = page.locator("#watches")
        expect(page.locator("#history .stretch.reference")).to_have_count(2)
        expect(page.locator("#trio small").first).to_contain_text("00:00:50 to 00:01:39")
        expect(card).to_contain_text(f"up to {before['alert_delay']:.0f} s after a change")

        act(page, "mute", duration="soon")
        expect(page.locator("#mute .banner")).to_contain_text("'soon' is not a duration")
        page.fill("#mute-duration", "3h")
        page.press("#mute-duration", "Enter")
        expect(page.locator("#state-facts")).to_contain_text("muted for 3 h")
        assert watch()["muted_until"] == pytest.approx(time.time() + 3 * 3600, abs=600)
        act(page, "mute")
        expect(card).not_to_contain_text("Muted")
        assert watch()["muted_until"] is None

        page.click("#state-actions [value=edit]")
        page.fill("#edit-sensitivity", "0.8")
        client.edit_watch(stream, "a b?", consecutive=3)
        page.click("#edit .primary")
        expect(card).to_contain_text("sensitivity 0.8")
        kept = ["periods", "channels", "every", "each_sensor", "silence"]
        assert [watch()[name] for name in kept] == [before[name] for name in kept]
        assert watch()["consecutive"] == 3 and firing() == alerts

        act(page, "accept")
        expect(page.locator("#history .stretch.accepted")).to_have_count(1)
        expect(page.locator("#state-title")).not_to_have_text("Changed")
        [accepted] = watch()["accepted"]
        assert (accepted["since"], accepted["sensor"]) == (120, "a")
        assert firing() == {HOSTILE: alerts[HOSTILE]}

        page.click("#state-actions [value=edit]")
        page.locator("#edit-periods input").first.fill("1970-01-01T00:00:05")
        page.check("#edit-channels >> text=c1")
        page.click("#edit .primary")
        expect(card).to_contain_text("00:00:05 to 00:00:40")
        assert (watch()["periods"], watch()["channels"]) == ([[5, 40], [50, 100]], None)
        assert page.locator("img").count() == 1


def test_a_picked_stretch_is_accepted_in_the_browsers_zone(browser, url, client, stream):
    send(url, stream, gaussian(3000, 3), times=np.arange(3000) / 20)
    client.watch(stream, (0, 100), "5s", silence=0)
    picked = f"stream={stream}&reference_since=110&reference_until=129.999"
    with visit(browser, url, picked, failures="400", timezone_id="Asia/Kolkata") as page:
        page.select_option("#zone", "local")
        act(page, "accept", since="1970-01-01T05:40", until="1970-01-01T05:41")
        expect(page.locator("#accept .banner")).to_contain_text("from 1970-01-01 05:40:00 UTC+5:30")
        page.click("#accept .cancel")
        act(page, "accept", since="1970-01-01T05:31:45")
        expect(page.locator("#history .stretch.accepted")).to_have_count(1)
        [accepted] = client.watches(stream)[0]["accepted"]
        assert (accepted["since"], accepted["until"]) == (105, 130)

        page.click("#state-actions [value=edit]")
        for box in page.locator("#edit-channels input").all():
            box.uncheck()
        page.click("#edit .primary")
        expect(page.locator("#edit .banner")).to_have_text("Choose at least one channel to judge.")


def test_an_edit_keeps_both_parts_of_a_complex_channel(browser, url, client, stream):
    rows = gaussian(3000, 2) + 1j * gaussian(3000, 2, 1)
    send(url, stream, rows, times=np.arange(3000) / 20, complex=True)
    client.watch(stream, (0, 100), "5s", channels=["c0"], silence=0)
    with visit(browser, url, f"stream={stream}") as page:
        page.click("#state-actions [value=edit]")
        page.check("#edit-channels >> text=c1.re")
        page.click("#edit .primary")
        expect(page.locator("#watches")).to_contain_text("c0.im, c0.re, c1.re")


def test_a_silent_sensors_alert_opens_its_charts(browser, url, client, stream):
    for seed, sensor in enumerate(["slow", "stopped"]):
        pace = 600 if sensor == "slow" else None
        send(url, stream, gaussian(3000, 3, seed), sensor, times=np.arange(3000) / 20, max_delay=pace)
    client.watch(stream, (0, 100), "5s", each_sensor=True, silence=0.05)
    eventually(lambda: client.alerts(stream, firing=True))
    with visit(browser, url, f"stream={stream}") as page:
        expect(page.locator("#name")).to_have_text(f"{stream} / stopped")
        expect(page.locator("#state-title")).to_have_text("Silent")


def test_a_reader_sees_why_it_cant_act_and_that_a_receiver_refuses(browser, serve):
    with Webhook() as hook:
        hook.status, hook.reason = 400, "no thanks"
        url = serve("--token", SECRET, "--webhook", hook.url).url
        client = dibit.Client(url, SECRET)
        for stream in ("first", "second"):
            send_faulty(url, stream, token=SECRET)
        client.watch("first", (0, 100), "5s", silence=0)

        limited = {"Authorization": f"Bearer {client.create_token('limited', 'read', 'second')}"}
        seen = get(f"{url}/v1/overview", headers=limited).json()
        assert [each["stream"] for each in seen["streams"] + seen["sensors"]] == ["second", "second"]

        with visit(browser, url, failures="401") as page:
            page.fill("#token", client.create_token("reader", "read"))
            page.press("#token", "Enter")
            expect(page.locator("#front-banners")).to_contain_text("no thanks")
            page.click("#front-rows >> text=first")
            expect(page.locator("#banners")).to_contain_text("no thanks")
            expect(page.locator("#state")).to_contain_text("may only read")
            expect(page.locator("#read-only")).to_contain_text("give one that may also write")
            expect(page.locator("#watches button:disabled")).to_have_count(3)
            expect(page.locator("#state-actions button")).to_have_count(0)


def test_erased_renamed_retired_and_dismissed(browser, url, client, stream):
    for sensor in ("kept", "gone"):
        send_faulty(url, stream, sensor, len(sensor) + ord(sensor[0]), max_delay=2)
    with visit(browser, url, f"stream={stream}", prepare=an_hour_on) as page:
        silent, erased = page.locator("[data-about=silent]"), page.locator("[data-about=erased]")
        expect(silent).to_contain_text("2 of 2 sensors")
        shows_rows(page, 6000)
        client.retire(stream, "gone")
        client.rename_channel(stream, "c1", HOSTILE)
        client.erase(stream, 20, 30, "kept")
        shows_rows(page, 5800)
        expect(silent).to_contain_text("1 of 2 sensors is silent: kept")
        expect(page.locator("#kind")).to_contain_text(f"{HOSTILE} (was c1)")
        expect(erased).to_have_text("200 rows were erased: 1970-01-01 00:00:20 to 00:00:30 UTC of kept.")
        expect(page.locator("#history .stretch.erased")).to_have_count(1)

        erased.get_by_label("Dismiss").click()
        silent.get_by_label("Dismiss").click()
        page.reload()
        expect(page.locator("#banners")).to_have_text("Show 2 dismissed banners")
        client.erase(stream, 140, None)
        expect(erased).to_contain_text("600 rows were erased: from 1970-01-01 00:02:20 UTC on")
        page.click("text=Show 1 dismissed banner")
        expect(silent).to_be_visible()
        page.unroute_all(behavior="ignoreErrors")


def test_an_alert_arrives_while_the_page_is_open_with_the_watchs_warning(browser, url, client, stream):
    rows, times = gaussian(3000, 3), np.arange(3000) / 20
    rows[2400:, -1] += 6
    send(url, stream, rows[:2400], times=times[:2400], max_delay=900)
    client.watch(stream, (0, 100), "5s", silence=0)
    with visit(browser, url, f"stream={stream}") as page:
        expect(page.locator("#state-title")).to_have_text("Healthy")
        expect(page.locator("#banners")).to_contain_text("Alerts can be 15 min")
        send(url, stream, rows[2400:], times=times[2400:], seed=2)
        expect(page.locator("#state-facts")).to_contain_text("since 1970-01-01 00:02:00 UTC · score")
        expect(page.locator("#history .stretch.changed")).to_have_count(1)

        # Too few rows to score, which doesn't end the alert.
        send(url, stream, rows[-4:], times=[151, 156, 161, 166], seed=3)
        expect(page.locator("#state-facts")).to_contain_text("no score")
        expect(page.locator("#state-title")).to_have_text("Changed")
