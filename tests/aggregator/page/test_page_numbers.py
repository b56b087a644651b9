"""What the page shows is what dibit.Client gets."""

import csv
import io
import re
import time
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect

from dibit.cli._shared.views import View
from support.browsing import (
    HOSTILE,
    PHONE,
    an_hour_on,
    assert_cell,
    assert_reads,
    browser_fixture,  # noqa: F401
    cell_colour,
    cell_position,
    shows_rows,
    visit,
)
from support.tools import gaussian, run, send


def test_cells_by_mouse_and_keyboard_in_wildly_different_units(browser, url, client, stream):
    stream = f"{stream} {HOSTILE} #?&%"
    rows = gaussian(2000, 3) * [1e-12, 1, -1e12]
    rows[:500, 1] = np.nan
    send(url, stream, rows, HOSTILE, channels=[HOSTILE, "b", "c"])
    estimate = client.estimate(stream)
    with visit(browser, url, urlencode({"stream": stream})) as page:
        shows_rows(page, 2000)
        for row, column in [(0, 1), (2, 0), (2, 2)]:
            page.hover("#cells", position=cell_position(page, row, column, 3))
            assert_cell(page, estimate, row, column)
        red, _, blue, _ = cell_colour(page, 0, 1, 3)
        assert red > blue + 40
        red, _, blue, _ = cell_colour(page, 0, 2, 3)
        assert blue > red + 40

        page.hover("#name")
        for key, place in [
            ("ArrowDown", (0, 0)),
            ("ArrowUp", (0, 0)),
            ("End", (2, 2)),
            ("ArrowLeft", (2, 1)),
        ]:
            page.press("#cells", key)
            assert_cell(page, estimate, *place)
        expect(page.locator("#spoken")).to_contain_text("c × b")

        page.click("#view [value=covariance]")
        faint = cell_colour(page, 1, 1, 3)
        page.check("#map-log")
        assert cell_colour(page, 1, 1, 3)[2] < faint[2] - 40

        expect(page.locator("#name")).to_have_text(stream)
        expect(page.locator("#sensors bdi")).to_have_text([HOSTILE])
        assert page.locator("img").count() == 1


def test_eigenvalues_history_and_traffic(browser, url, client, stream):
    send(url, stream, gaussian(3000, 4) * [1, 2, 3, 4], times=np.arange(3000) / 100)
    estimate, points = client.estimate(stream), client.history(stream, points=120)["points"]
    (sensor,) = client.sensors(stream)
    with visit(browser, url, f"stream={stream}") as page:
        for view in ("correlation", "covariance"):
            page.click(f"#view [value={view}]")
            expect(page.locator("#eigenvalues-title")).to_have_text(f"Eigenvalues of the {view}")
            page.press("#eigenvalues", "End")
            variances = estimate.components(standardize=view == "correlation").variances
            assert_reads(page.inner_text("#eigenvalue"), variances[-1])
        assert_reads(page.inner_text("#rank"), estimate.effective_rank)

        expect(page.locator("#history .name")).to_have_text(estimate.channels)
        page.press("#history", "Home")
        lanes = page.locator("#history .value").all_text_contents()
        for text, mean, variance in zip(lanes, points[0]["mean"], points[0]["variance"], strict=True):
            assert_reads(text, mean, variance**0.5)

        page.select_option("#series", "eigenvalues")
        page.press("#history", "End")
        values = page.locator("#history-readout b")
        for text, value in zip(values.all_inner_texts(), points[-1]["eigenvalues"], strict=True):
            assert_reads(text, value)
        page.select_option("#series", "distance")
        assert_reads(values.inner_text(), points[-1]["distance"])
        page.select_option("#series", "variance")
        page.select_option("#channel", "c2")
        assert_reads(values.inner_text(), points[-1]["variance"][2])

        assert_reads(page.inner_text("#bits"), estimate.bits_per_entry)
        assert_reads(page.inner_text("#saved").removesuffix(" kB"), (4 * 12_000 - sensor["bytes"]) / 1000)
        _, rows, bits, wire, _, runs = page.locator("#sensors td:visible").all_inner_texts()
        assert (rows, bits, runs) == ("3,000", f"{sensor['bits_per_entry']:.2f}", "1")
        assert page.inner_text("#bits-detail") == f"{wire} on the wire" and float(wire) > float(bits)

        page.reload()
        expect(page.locator("#view [value=covariance]")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#channel")).to_have_value("c2")


def test_undefined_differs_from_zero_on_screen_and_in_downloads(browser, url, client, stream):
    channels = ["=1+1", '@say "a,b"', "-é", HOSTILE]
    rows = gaussian(2000, 4)
    rows[:1000, 0] = rows[1000:, 1] = np.nan
    rows[:, 2] = 0
    send(url, stream, rows, channels=channels)
    estimate = client.estimate(stream)
    assert np.isnan(estimate.covariance[0, 1]) and estimate.covariance[2, 3] == 0
    with visit(browser, url, f"stream={stream}&view=covariance", color_scheme="dark") as page:
        shows_rows(page, 2000)
        assert [cell_colour(page, *place, 4)[3] for place in [(0, 1), (2, 3)]] == [0, 255]
        page.hover("#cells", position=cell_position(page, 0, 1, 4))
        expect(page.locator("#cell-covariance")).to_have_text("undefined")
        page.hover("#cells", position=cell_position(page, 2, 3, 4))
        expect(page.locator("#cell-covariance")).to_have_text("0 ± 0")
        expect(page.locator("#banners")).to_contain_text("No components")
        expect(page.locator("#eigenvalues")).to_have_text("Undefined for these rows")

        def save(button):
            with page.expect_download() as saving:
                page.click(button)
            return saving.value

        def cells(content):
            return list(csv.reader(io.StringIO(content.decode()), quoting=csv.QUOTE_NONNUMERIC))

        for view in ("covariance", "correlation"):
            page.click(f"#view [value={view}]")
            file = save("#npy")
            assert file.suggested_filename == f"{stream}-{view}.npy"
            np.testing.assert_array_equal(np.load(file.path()), getattr(estimate, view), strict=True)
            table = cells(save("#csv").path().read_bytes())
            assert table == cells(View(view, 0, False).csv(estimate))
            assert table[0][1] == "'=1+1"


def test_windows_and_one_sensor_of_an_old_recording(browser, url, client, stream):
    for seed, name in enumerate(["a", "b"]):
        send(url, stream, gaussian(3000, 3, seed), name, times=np.arange(3000) / 50, frame_rows=250)
    with visit(browser, url, f"stream={stream}", timezone_id="Asia/Tokyo", failures="400") as page:
        shows_rows(page, 6000)
        expect(page.locator("#period-detail")).to_have_text("1970-01-01 00:00:00 to 00:00:59 UTC")

        page.select_option("#window", "range")
        expect(page.locator("#until")).to_have_value(re.compile("1970-01-01T00:01"))
        page.fill("#since", "1970-01-01T00:00:12")
        page.click("#range button")
        shows_rows(page, 4800)
        expect(page.locator("#period-detail")).to_have_text("1970-01-01 00:00:12 to 00:00:59 UTC")
        page.select_option("#sensor", "b")
        shows_rows(page, 2400)
        page.click("#cells", position=cell_position(page, 0, 1, 3))
        assert_cell(page, client.estimate(stream, since=12, sensor="b"), 0, 1)

        expect(page.locator("#history .trace")).to_have_count(3)
        page.press("#history", "Home")
        page.click("#narrow")
        shows_rows(page, 50)
        expect(page.locator("#rows-detail")).to_have_text("in the window, from b")
        page.go_back()
        shows_rows(page, 2400)

        page.select_option("#window", "10s")
        shows_rows(page, 0)
        expect(page.locator("#banners")).to_contain_text("They run from 1970-01-01T00:00:00Z")
        expect(page.locator("#csv")).to_be_disabled()
        page.click("text=End the window at the last row")
        shows_rows(page, 500)

        page.goto(f"{url}/#stream={stream}&last=soon")
        expect(page.locator("#banners")).to_contain_text("'soon' is not a duration")
        expect(page.locator("#cells")).to_be_hidden()
        page.click("text=Show all rows")
        shows_rows(page, 6000)


def test_an_array_says_whom_it_waits_for(browser, url, client, stream):
    client.create_array(stream, {"north": ["n"], HOSTILE: ["s"]})
    rows = gaussian(1500, 2)
    send(url, stream, rows[:, :1], "north", channels=["n"])
    with visit(browser, url, f"stream={stream}") as page:
        waiting, silent = page.locator("[data-about=waiting]"), page.locator("[data-about=silent]")
        expect(waiting).to_have_text(f"1,500 rows are waiting for {HOSTILE} (1,500).")
        expect(silent).to_contain_text(f"{HOSTILE} (never heard)")
        expect(page.locator("#sensor")).to_be_hidden()
        send(url, stream, rows[:, 1:], HOSTILE, channels=["s"])
        shows_rows(page, 1500)
        expect(page.locator("#banners")).to_be_empty()

        # One sensor a moment ahead of the other is how a healthy array looks.
        send(url, stream, rows[:10, :1], "north", channels=["n"], first_row=1500, seed=2)
        expect(page.locator("#rows-detail")).to_contain_text("10 waiting")
        expect(page.locator("#banners")).to_be_empty()
        an_hour_on(page)
        expect(waiting).to_have_text(f"10 rows are waiting for {HOSTILE} (10).")
        page.unroute_all(behavior="ignoreErrors")


def test_a_finished_upload_is_idle_and_an_overdue_sensor_is_silent(browser, url, client, stream, tmp_path):
    np.save(tmp_path / "upload.npy", gaussian(300, 2))
    run("send", tmp_path / "upload.npy", "--url", url, "--stream", stream, "--sensor", "upload")
    channels = client.estimate(stream).channels
    with visit(browser, url, f"stream={stream}", prepare=an_hour_on) as page:
        expect(page.locator("#sensors small")).to_have_text(["idle"])
        expect(page.locator("nav [aria-current=true]")).to_have_attribute("data-state", "idle")
        expect(page.locator("#banners")).to_be_empty()
        send(url, stream, gaussian(300, 2), "logger", channels=channels, max_delay=2)
        expect(page.locator("#sensors small")).to_have_text(["silent", "idle"])
        expect(page.locator("#banners")).to_contain_text("1 of 2 sensors is silent: logger")
        page.unroute_all(behavior="ignoreErrors")


def test_silence_in_a_large_fleet_goes_by_the_aggregators_clock(browser, url, client, stream):
    send(url, stream, gaussian(300, 2))
    (real,) = client.sensors(stream)
    # A year behind the browser, by whose clock every sensor would be silent.
    now = time.time() - 365 * 86400
    sensors = [
        real
        | {"sensor": f"s{index}", "interval": 2, "last_contact": now - (600 if index in (70, 900) else 1)}
        for index in range(1000)
    ]

    def prepare(page):
        page.route("**/sensors", lambda route: route.fulfill(json={"sensors": sensors, "now": now}))

    with visit(browser, url, f"stream={stream}", prepare=prepare) as page:
        expect(page.locator("[data-about=silent]")).to_have_text(
            "2 of 1,000 sensors are silent: s70 (heard 10 min ago), s900 (heard 10 min ago)."
        )
        listed = page.locator("#sensors bdi")
        expect(listed).to_have_text(["s70", "s900", *(f"s{index}" for index in range(10))])
        page.click("#more-sensors")
        expect(listed).to_have_count(1000)
        page.fill("#sensor-filter", "S123")
        expect(listed).to_have_text(["s123"])


@pytest.mark.parametrize("size", [1, 512])
def test_the_narrowest_and_widest_streams_on_a_phone(browser, url, client, stream, size):
    send(url, stream, gaussian(600, size), channels=[f"{'long name ' * 8}{index}" for index in range(size)])
    estimate = client.estimate(stream)
    with visit(browser, url, f"stream={stream}", **PHONE) as page:
        shows_rows(page, 600)
        page.press("#cells", "End")
        assert_cell(page, estimate, size - 1, size - 1)
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        if size > 1:
            for _ in range(6):
                page.tap("#zoom-in")
            page.tap("#cells", position=cell_position(page, 1, 5, 8))
            assert_cell(page, estimate, 505, 509)
            page.hover("#cells", position=cell_position(page, 2, 2, 8))
            page.mouse.down()
            page.hover("#cells", position=cell_position(page, 5, 2, 8))
            page.mouse.up()
            expect(page.locator("#map-labels .row").first).to_contain_text("501")
    client.delete_stream(stream)
