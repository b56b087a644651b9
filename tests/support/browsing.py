"""A headless browser that fails a test on any console error, dialog or request to another origin."""

import re
from contextlib import contextmanager
from decimal import Decimal

import pytest
from playwright.sync_api import expect, sync_playwright

from support.tools import program

HOSTILE = "<img src=x onerror=alert(1)>"
LAPTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}

_PATIENCE_MS = 60_000
# Without these, Chromium calls its maker at every start.
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


# Not for the whole session: while Playwright runs, its event loop keeps other tests from starting theirs.
@pytest.fixture(scope="module", name="browser")
def browser_fixture():
    path = program("chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@contextmanager
def visit(browser, url, fragment="", *, failures=None, prepare=None, **options):
    """`failures` is a pattern for the failed requests that the test brings about, which Chromium logs."""
    context = browser.new_context(**LAPTOP | options)
    context.set_default_timeout(_PATIENCE_MS)
    page, faults = context.new_page(), []
    page.asked = []

    def note(message):
        expected = failures and re.match(f"Failed to load resource.*({failures})", message.text)
        if message.type == "error" and not expected:
            faults.append(message.text)

    page.on("console", note)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append("a dialog opened"), dialog.dismiss()))
    context.on("request", lambda request: page.asked.append(request.url))
    try:
        if prepare:
            prepare(page)
        page.goto(f"{url}/#{fragment}")
        yield page
        assert not faults
        assert not [asked for asked in page.asked if not asked.startswith((f"{url}/", f"blob:{url}/"))]
    finally:
        context.close()


def shows_rows(page, rows):
    expect(page.locator("#rows")).to_have_text(f"{rows:,}")


def an_hour_on(page):
    """Make the aggregator's clock, as the page learns it, an hour later."""

    def later(route):
        content = route.fetch().json()
        route.fulfill(json=content | {"now": content["now"] + 3600})

    page.route(re.compile("/(streams|sensors|overview)$"), later)


def until(page, condition):
    """As `eventually`, but letting the browser's events in while it waits."""
    for _ in range(_PATIENCE_MS // 20):
        if condition():
            return
        page.wait_for_timeout(20)
    pytest.fail("the condition never held")


def cell_position(page, row, column, shown, canvas="#cells"):
    size = page.locator(canvas).bounding_box()["width"] / shown
    return {"x": (column + 0.5) * size, "y": (row + 0.5) * size}


def cell_colour(page, row, column, shown):
    """RGBA near a cell's corner, clear of its text."""
    return page.locator("#cells").evaluate(
        """(canvas, place) => {
            const [x, y] = place.map((share) => Math.floor(share * canvas.width));
            return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data];
        }""",
        [(column + 0.2) / shown, (row + 0.2) / shown],
    )


def assert_reads(text, *values):
    """The text is the values, joined by ±, each rounded to the digits shown and true to two at least."""
    for part, value in zip(text.replace("−", "-").split(" ± "), values, strict=True):
        shown = Decimal(part)
        assert abs(float(shown) - value) <= 0.5001 * 10.0 ** shown.as_tuple().exponent, (text, values)
        assert abs(float(shown) - value) <= 0.051 * abs(values[-1]), (text, values)


def assert_rounds(text, value):
    """The text's first number is the value, rounded to the digits shown."""
    shown = Decimal(re.search(r"-?[\d.]+(e-?\d+)?", text.replace("−", "-"))[0])
    assert abs(float(shown) - value) <= 0.5001 * 10.0 ** shown.as_tuple().exponent, (text, value)


def assert_cell(page, estimate, row, column):
    names, covariance = estimate.channels, estimate.covariance
    expect(page.locator("#cell .names")).to_have_text(f"{names[row]} × {names[column]}")
    error = estimate.standard_error[row, column]
    assert_reads(page.inner_text("#cell-covariance"), covariance[row, column], error)
    scaled = [] if row == column else [error / (covariance[row, row] * covariance[column, column]) ** 0.5]
    assert_reads(page.inner_text("#cell-correlation"), estimate.correlation[row, column], *scaled)
    assert page.inner_text("#cell-rows") == f"{estimate.counts[row, column]:,} rows"
