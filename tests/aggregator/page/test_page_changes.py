"""A stream's state, its scores and alerts, and picking a reference."""

import re
import shlex
from urllib.parse import parse_qs

import numpy as np
from playwright.sync_api import expect

from support.browsing import (
    HOSTILE,
    PHONE,
    assert_rounds,
    browser_fixture,  # noqa: F401
    cell_position,
    visit,
)
from support.tools import gaussian, names, run, send


def send_faulty(url, stream, channels, sensor="s", faulty=True):
    """100 s of rows. From 70 s on, the last channel is higher and goes its own way."""
    rows = gaussian(5000, len(channels), seed=len(sensor))
    if faulty:
        rows[3500:, -1] = 5 + np.random.default_rng(9).standard_normal(1500)
    send(url, stream, rows, sensor, times=np.arange(5000) / 50, channels=channels)


def position(page, seconds):
    """Where a time lies in the history, by the first lane's line, which runs from 0.5 s to 99.5 s."""
    line = page.locator("#history .trace").first
    expect(line).to_be_attached()
    # In one step, as a redraw replaces the line.
    left, width = page.locator("#history").evaluate(
        "plot => { const { x, width } = plot.querySelector('.trace').getBBox(); return [x, width]; }"
    )
    return {"x": left + width * (seconds - 0.5) / 99, "y": 100}


def reference_of(page):
    fragment = parse_qs(page.url.partition("#")[2])
    return tuple(float(fragment[f"reference_{end}"][0]) for end in ("since", "until"))


def test_from_a_dragged_reference_to_a_watch(browser, url, client, stream):
    stream, channels = f"{stream} it's", ["a", "b", HOSTILE]
    send_faulty(url, stream, channels)
    with visit(browser, url, f"stream={stream.replace(' ', '+')}", failures="400") as page:

        def drag(first, last):
            page.hover("#history", position=position(page, first))
            page.mouse.down()
            page.hover("#history", position=position(page, last))
            page.mouse.up()
            page.hover("#name")

        expect(page.locator("#state-title")).to_have_text("Not watched")
        expect(page.locator("#comparison")).to_be_hidden()
        drag(10.5, 14.5)
        expect(page.locator("#causes")).to_contain_text("too short")
        drag(1.5, 42.5)
        expect(page.locator("#trio small").first).to_contain_text("00:00:01 to 00:00:42 UTC, 2,100 rows")
        expect(page.locator("#banners")).not_to_contain_text("left out")

        drag(49.5, 0.5)
        assert reference_of(page) == (0, 49.999)
        changes = client.changes(stream, reference=(0, 49.999))
        expect(page.locator("#state-title")).to_have_text("Differs from the reference")
        expect(page.locator("#causes li").first).to_have_text(changes[-1].causes[0])
        expect(page.locator("#history .blamed .name")).to_contain_text("<img")
        assert_rounds(page.text_content("#score"), changes[-1].score)
        alarms = page.get_attribute("#history .scores.changed", "d").count("M")
        assert alarms == sum(change.alarm for change in changes) > 0

        def assert_compares(title, **window):
            expect(page.locator("#trio b").nth(1)).to_have_text(title)
            canvas = "#trio figure:last-child .map canvas"
            page.hover(canvas, position=cell_position(page, 0, 2, 3, canvas))
            before, after = (
                client.estimate(stream, **each).correlation[0, 2] for each in ({"until": 50}, window)
            )
            shown = page.locator("#comparison-readout b").all_inner_texts()
            for text, value in zip(shown, [before, after, after - before], strict=True):
                assert_rounds(text, value)

        assert_compares("Since it changed", since=70)
        page.click("#history", position=position(page, 60.5))
        assert_compares("The pinned stretch", since=60, until=60.99)

        program, *arguments = shlex.split(page.inner_text("#watch-command"))
        assert program == "dibit"
        run(*arguments, "--silence", 0)
        page.click("#unrefer")
        expect(page.locator("#state-title")).to_have_text("Changed")
        expect(page.locator("#state-facts")).to_contain_text("since 1970-01-01 00:01:10 UTC")
        expect(page.locator("nav [aria-current=true]")).to_contain_text("changed")
        expect(page.locator("#history .stretch text")).to_have_text(["Alert", "Reference"])
        alert = float(page.get_attribute("#history .stretch.changed .flag", "x"))
        assert abs(alert - position(page, 70)["x"]) < 2
        assert page.locator("img").count() == 1

        client.unwatch(stream)
        expect(page.locator("#state-title")).to_have_text("Not watched")
        expect(page.locator("#history .stretch")).to_have_count(0)
        expect(page.locator("#comparison")).to_be_hidden()


def test_a_fleet_of_wide_sensors_by_touch_and_keyboard(browser, url, client, stream):
    channels = names(20)
    send_faulty(url, stream, channels, "well", faulty=False)
    send_faulty(url, stream, channels, "ill")
    client.watch(stream, (0, 50), "5s", each_sensor=True, silence=0)
    with visit(browser, url, f"stream={stream}", **PHONE) as page:
        expect(page.locator("#sensor")).to_have_value("ill")
        page.select_option("#sensor", "")
        expect(page.locator("#causes li").first).to_have_text(re.compile("^ill: c19: mean rose"))
        expect(page.locator("#history-readout")).to_contain_text("the score of ill")
        expect(page.locator("#trio b").nth(1)).to_have_text("Since it changed, from ill")
        lanes = page.locator("#history .lane .name")
        seen = lanes.all_text_contents()
        assert seen[0] == "c19"
        page.tap("#page-on")
        assert sorted(seen + lanes.all_text_contents()) == sorted(channels)

        page.select_option("#sensor", "well")
        expect(page.locator("#state-title")).to_have_text("Healthy")
        expect(page.locator("#history .stretch")).to_have_count(1)
        expect(page.locator("main")).to_have_attribute("aria-busy", "false")

        for seconds in (5.5, 44.5):
            page.tap("#history", position=position(page, seconds))
            page.tap("#mark")
        assert reference_of(page) == (5, 44.999)
        expect(page.locator("#trial")).to_contain_text("like the reference")

        for key in ("Home", "Enter", "PageDown", "PageDown", "PageDown", "ArrowLeft", "Enter"):
            page.press("#history", key)
        assert reference_of(page) == (0, 29.999)

        page.locator("#history").scroll_into_view_if_needed()
        box, finger = page.locator("#history").bounding_box(), page.context.new_cdp_session(page)
        places = [position(page, seconds) for seconds in (20.5, 40, 59.5)]
        for kind, place in zip(["touchStart", "touchMove", "touchMove"], places, strict=True):
            points = [{axis: box[axis] + place[axis] for axis in "xy"}]
            finger.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        expect(page).to_have_url(re.compile("reference_since=20&reference_until=59.999"))
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
