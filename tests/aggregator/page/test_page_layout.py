"""What must fit on a screen does, and stays legible."""

from playwright.sync_api import expect

from support.browsing import LAPTOP, PHONE, browser_fixture, shows_rows, visit  # noqa: F401
from support.tools import gaussian, send

KINDS = {"Gyroscope": "deg/s", "Accelerometer": "g", "Magnetometer": "uT"}
IMU = [f"{kind} {axis} ({unit})" for kind, unit in KINDS.items() for axis in "XYZ"]
ALIKE = [
    IMU,
    [f"plant/line {line}/motor {motor}/bearing temperature" for line in (1, 2) for motor in (101, 102, 110)],
    ["Thermocouple inlet side", "Thermometer inlet side", "Thermostat inlet side"],
    ["coolantInletTemperatureRaw", "coolantOutletTemperatureRaw", "coolant"],
    [f"{'a' * 30}{letter}{'a' * 30}" for letter in "bcd"],
    [f"北側の橋脚に付けた加速度計の{axis}方向の値" for axis in "縦横上"],
]


def test_the_heat_map_fits_a_laptop_and_its_names_differ_on_a_phone(browser, url, stream):
    rows = gaussian(600, len(IMU))
    rows[:300, 0] = rows[300:, 1] = float("nan")
    send(url, stream, rows, channels=IMU)
    with visit(browser, url, f"stream={stream}", **LAPTOP) as page:
        shows_rows(page, 600)
        # A warning takes room from the map.
        expect(page.locator("#banners")).not_to_be_empty()
        for part in ("#state", "#matrix", "#timeline"):
            expect(page.locator(part)).to_be_in_viewport(ratio=1)
        assert page.locator("#cells").bounding_box()["height"] > 220

        page.set_viewport_size(PHONE["viewport"])
        expect(page.locator("#map-labels .row").nth(3)).not_to_have_text(IMU[3])
        expect(page.locator("#state")).to_be_in_viewport(ratio=1)
        for labels in ("#map-labels .row", "#map-labels :not(.row)", "#history .name"):
            texts = page.locator(labels).all_text_contents()
            assert [(text[:3], text.rstrip("…")[-1]) for text in texts] == [
                (name[:3], name.split()[1]) for name in IMU
            ]

        cut = page.evaluate(
            """async (sets) => {
                const { shortNames, widthOf } = await import("./page/charts/names.js");
                return sets.flatMap((names) => [50, 80, 130].map((room) => {
                    const short = shortNames(names, 12, room);
                    return [short, room - Math.max(...short.map((text) => widthOf(text, 12)))];
                }));
            }""",
            ALIKE,
        )
        for short, spare in cut:
            assert len(set(short)) == len(short) and spare >= 0, short
