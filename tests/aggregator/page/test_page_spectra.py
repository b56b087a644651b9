"""The spectrum view shows what dibit.Client gets."""

import numpy as np
from playwright.sync_api import expect

from support.browsing import (
    HOSTILE,
    PHONE,
    assert_reads,
    assert_rounds,
    browser_fixture,  # noqa: F401
    visit,
)
from support.tools import gaussian, send

RATE, ROWS = 100, 12_000


def test_peaks_shapes_a_drop_and_a_pair(browser, url, client, stream):
    channels, random = [HOSTILE, "b", "c"], np.random.default_rng(0)
    time = np.arange(ROWS) / RATE
    falling = np.sin(2 * np.pi * np.cumsum(np.where(time < 60, 10.0, 9.5)) / RATE)
    rows = np.outer(falling, [1.4, 2, 1.4]) + np.outer(np.sin(2 * np.pi * 31 * time), [1, 0, -0.5])
    # A sound that reaches c three rows after b.
    sound = random.standard_normal(ROWS + 3)
    rows += 0.3 * random.standard_normal(rows.shape) + np.c_[np.zeros(ROWS), sound[3:], sound[:-3]]
    client.create_stream(stream, channels, sample_rate=RATE, segment=128)
    send(url, stream, rows, times=time, channels=channels, sample_rate=RATE)
    spectrum = client.spectrum(stream)
    peaks = spectrum.peaks(12)
    second = min(peaks, key=lambda peak: abs(peak.frequency - 31))

    with visit(browser, url, f"stream={stream}") as page:
        page.click("#tabs [value=spectrum]")
        expect(page.locator("#matrix")).to_be_hidden()
        expect(page.locator("#spectrum .peak")).to_have_count(len(peaks))
        assert_rounds(page.text_content("#spectrum .picked text"), peaks[0].frequency)
        expect(page.locator("#track-readout")).to_contain_text("From 10.0 Hz to 9.5 Hz")
        heights = page.locator("#track .point").evaluate_all(
            "dots => dots.map((dot) => dot.cy.baseVal.value)"
        )
        assert heights[-1] - heights[0] > page.locator("#track").bounding_box()["height"] / 3

        page.press("#spectrum", "PageDown")
        *levels, floor = page.locator("#spectrum-readout b").all_inner_texts()
        assert_rounds(levels[0], 10 * np.log10(spectrum.singular_values[10, 0]))
        assert_rounds(floor, 10 * np.log10(spectrum.singular_floor[10]))

        label = page.locator("#spectrum .peak", has_text=f"{second.frequency:.1f}").bounding_box()
        page.mouse.click(label["x"] + label["width"] / 2, label["y"] + label["height"] / 2)
        expect(page.locator("#mode option:checked")).to_have_text("31.0 Hz")
        expect(page.locator("#track-readout")).to_contain_text("From 31.0 Hz to 31.0 Hz")
        page.press("#shape", "End")
        for units in ("shape", "standardized"):
            page.select_option("#units", units)
            size, phase = page.locator("#shape-readout b").all_inner_texts()
            assert_rounds(size, abs(getattr(second, units)[2]))
            assert_rounds(phase, np.angle(getattr(second, units)[2], deg=True))

        page.select_option("#pair-a", "b")
        expect(page.locator("#pair")).to_have_text("This takes two different channels")
        page.select_option("#pair-b", "c")
        expect(page.locator("#pair-readout")).to_contain_text("ms behind b")
        delay = spectrum.delay("b", "c")
        assert_reads(page.inner_text("#delay"), 1000 * delay.seconds, 1000 * delay.standard_error)
        page.check("#frequency-log")
        page.press("#pair", "PageDown")
        coherence, phase = page.locator("#pair-readout b").all_inner_texts()
        assert_rounds(coherence, spectrum.coherence[10, 1, 2])
        assert_rounds(phase, np.degrees(spectrum.phase[10, 1, 2]))
        assert page.locator("img").count() == 1

        page.select_option("#window", "10s")
        expect(page.locator("#spectrum")).to_have_text("No whole segment")
        send(url, f"{stream}-plain", gaussian(100, 2))
        page.goto(f"{url}/#stream={stream}-plain&tab=spectrum")
        expect(page.locator("#cells")).to_be_visible()
        expect(page.locator("#tabs")).to_be_hidden()


def test_a_complex_stream_says_what_is_shown(browser, url, client, stream):
    noise = gaussian(4000, 4).view(complex)
    rows = noise + 2 * np.exp(-2j * np.pi * 0.25 * np.arange(4000))[:, None] * [1, 0.7j]
    client.create_stream(stream, ["a", "b"], segment=64, complex=True)
    send(url, stream, rows, channels=["a", "b"], complex=True)
    with visit(browser, url, f"stream={stream}&log=frequency", color_scheme="dark", **PHONE) as page:
        expect(page.locator("#kind")).to_contain_text("2 complex channels")
        expect(page.locator("[data-about=complex]")).to_contain_text("real and imaginary parts")
        expect(page.locator("#map-labels .row")).to_have_text(["a.re", "a.im", "b.re", "b.im"])
        page.tap("#tabs [value=spectrum]")
        expect(page.locator("[data-about=complex]")).to_contain_text("two-sided")
        expect(page.locator("#mode option:checked")).to_have_text("−0.250 cycles per row")
        expect(page.locator("#shape-readout")).to_contain_text("a quarter cycle ahead")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
