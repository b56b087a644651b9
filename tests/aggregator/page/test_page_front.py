"""The front view, and a fleet's sensors."""

import re

import numpy as np
from playwright.sync_api import expect

import dibit
from support.browsing import (  # noqa: F401
    HOSTILE,
    PHONE,
    an_hour_on,
    assert_rounds,
    browser_fixture,
    shows_rows,
    visit,
)
from support.tools import gaussian, send
from support.wire import get


def send_unit(url, stream, sensor, seed, shift=0, **settings):
    """100 s of rows. From 70 s on, the last channel is higher by `shift`."""
    rows = gaussian(2000, 3, seed)
    rows[1400:, -1] += shift
    send(url, stream, rows, sensor, times=np.arange(2000) / 20, **settings)


def test_from_the_front_to_the_worst_sensor(browser, serve):
    url = serve().url
    client = dibit.Client(url)
    # The worst is neither the first nor the last by name.
    shifts = {"P1": 0, "P2": 5, "P3": 0, "P4": 12, "P5": 0, "P6": 0, "P7": 0, "P8": 0, HOSTILE: 0}
    for seed, (sensor, shift) in enumerate(shifts.items()):
        send_unit(url, "pumps", sensor, seed, shift)
    send_unit(url, "a fan", "motor", 20)
    client.watch("pumps", (0, 50), "5s", each_sensor=True, silence=0)
    client.retire("pumps", "P1")
    scores = {each["sensor"]: each["score"] for each in client.sensors("pumps")}

    with visit(browser, url, **PHONE) as page:
        rows = page.locator("#front-rows tr")
        expect(rows).to_have_count(11)
        names = page.locator("#front-rows a").all_inner_texts()
        assert names[:3] == ["pumps", "pumps / P4", "pumps / P2"] and names[-2:] == ["a fan", "pumps / P1"]
        expect(rows.first).to_contain_text("2 of 9 sensors changed")
        state, score, cause, contact = rows.nth(1).locator("td").all_inner_texts()
        assert state == "Changed" and cause.startswith("c2: mean rose") and re.search("ago|now", contact)
        assert_rounds(score, scores["P4"])
        expect(rows.last).to_contain_text("Retired")
        expect(page).to_have_title("(2) dibit")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]

        for wanted, found in {"MOTOR": ["a fan"], "pumps img": [f"pumps / {HOSTILE}"]}.items():
            page.fill("#front-filter", wanted)
            expect(page.locator("#front-rows a")).to_have_text(found)
        page.fill("#front-filter", "")
        page.tap("#front-counts >> text=2 changed")
        expect(page.locator("#front-rows a")).to_have_text(["pumps / P4", "pumps / P2"])

        def assert_shows(sensor):
            expect(page.locator("#name")).to_have_text(f"pumps / {sensor}")
            shows_rows(page, 2000)
            expect(page.locator("#trio b").first).to_have_text(f"The reference, from {sensor}")
            expect(page.locator("#history .blamed .name")).to_have_text("c2")
            assert_rounds(page.text_content("#score"), scores[sensor])
            mean = page.text_content("#history .blamed .value").partition(" ±")[0]
            assert abs(float(mean) - shifts[sensor]) < 1.5

        rows.nth(1).locator(".score").tap()
        assert_shows("P2")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        expect(page.locator("#streams b")).to_have_text(["pumps", "a fan"])
        page.tap("#other-links >> text=P4")
        assert_shows("P4")

        peers = {each.sensor: each for each in client.peers("pumps", since=70).sensors}
        first = page.locator("#sensors tr").first
        expect(first.locator(".watch")).to_contain_text("Changed")
        expect(first.locator(".peers")).to_contain_text("Odd · 1 of 8")
        expect(first.locator(".peers span")).to_contain_text("c2: mean is")
        expect(page.locator("#peers-note")).to_contain_text("00:01:10 to 00:01:39 UTC, since the newest")
        assert_rounds(first.locator(".peers b").inner_text().partition("score")[2], peers["P4"].score)
        expect(page.locator("#sensors th").last).to_have_text("P1retired")

        page.tap("#to-front")
        page.goto(f"{url}/#stream=pumps")
        assert_shows("P4")
        page.select_option("#sensor", "")
        page.reload()
        shows_rows(page, 18_000)
        expect(page.locator("#causes li").first).to_contain_text("P4: c2")
        expect(page.locator("#history-readout")).to_contain_text("the score of P4")
        assert page.locator("img").count() == 1


def test_no_sensor_is_given_anothers_fault_and_a_removed_device_is_not_missed(browser, serve, db):
    url = serve(db=db).url
    client = dibit.Client(url)
    send_unit(url, "pumps", "P1", 1, shift=8)
    send_unit(url, "pumps", "P2", 2)
    client.watch("pumps", (0, 50), "5s", sensor="P1", silence=0)
    for name in ("kept", "removed"):
        encoder = dibit.PacketEncoder(client.add_device(name, name, ["c0"], sample_rate=10), boot=0)
        client.send_packet(name, encoder.encode(np.rint(100 * gaussian(10, 1))))
    client.remove_device("removed")

    with visit(browser, url, prepare=an_hour_on) as page:
        expect(page.locator("#front-rows a")).to_have_text(
            ["pumps", "pumps / P1", "kept", "pumps / P2", "removed"]
        )
        expect(page.locator("#front-rows .state")).to_have_text(
            ["Changed", "Changed", "Silent", "Idle", "Idle"]
        )
        page.click("#front-rows >> text=P2")
        expect(page.locator("#state-title")).to_have_text("Not watched")
        expect(page.locator("#state")).not_to_contain_text("score")
        page.click("#other-links >> text=P1")
        expect(page.locator("#causes")).to_contain_text("c2: mean rose")
        page.unroute_all(behavior="ignoreErrors")


def test_a_thousand_streams_take_one_request_and_stay_under_the_pointer(browser, serve):
    url = serve().url
    send(url, "s", gaussian(100, 2))
    real = get(f"{url}/v1/overview").json()
    changed = {700: 3}

    def overview(route):
        streams = [
            real["streams"][0]
            | {"stream": f"s{index}", "state": "healthy", "score": 0.5}
            | ({"state": "changed", "score": changed[index], "causes": ["x"]} if index in changed else {})
            for index in range(1000)
        ]
        route.fulfill(json=real | {"streams": streams, "sensors": []})

    with visit(browser, url, prepare=lambda page: page.route("**/overview", overview)) as page:
        names = page.locator("#front-rows a")
        expect(names).to_have_text(["s700", *(f"s{index}" for index in range(99))])
        names.nth(3).hover()
        changed |= {900: 9, 5: 4}
        expect(page.locator("#front-counts")).to_contain_text("3 changed")
        assert names.all_inner_texts()[:7] == ["s700", "s0", "s1", "s2", "s3", "s4", "s5"]
        expect(page.locator("#front-rows tr").nth(6)).to_contain_text("Changed")
        page.hover("#front h1")
        expect(names.first).to_have_text("s900")
        page.click("#front-more")
        expect(names).to_have_count(200)
        page.fill("#front-filter", "s987")
        expect(names).to_have_text(["s987"])
        assert {each for each in page.asked if "/v1/" in each} == {f"{url}/v1/overview"}
        page.unroute_all(behavior="ignoreErrors")


def test_times_in_the_browsers_zone(browser, url, stream):
    # Berlin's clocks went forward an hour after this.
    start = 1774742400
    send(url, stream, gaussian(720, 2), times=start + 10 * np.arange(720), frame_rows=60)
    with visit(browser, url, f"stream={stream}", timezone_id="Europe/Berlin") as page:
        covered = page.locator("#period-detail")
        expect(covered).to_have_text("2026-03-29 00:00:00 to 01:59:50 UTC")
        page.select_option("#zone", "local")
        expect(covered).to_have_text("2026-03-29 01:00:00 UTC+1 to 2026-03-29 03:59:50 UTC+2")
        expect(page.locator("#history")).to_contain_text("03:30")
        expect(page.locator("#history")).not_to_contain_text("02:30")

        page.select_option("#window", "range")
        page.fill("#since", "2026-03-29T03:30")
        page.click("#range button")
        shows_rows(page, 180)
        assert "since=2026-03-29T01%3A30%3A00Z" in page.url
        page.reload()
        expect(page.locator("#since")).to_have_value("2026-03-29T03:30")

        page.goto(f"{url}/#stream={stream}&until=5")
        expect(page.locator("#banners")).to_contain_text("They run from 2026-03-29 01:00:00 UTC+1")
