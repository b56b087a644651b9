"""The page as streams, tokens and the aggregator itself come and go."""

import shlex

from playwright.sync_api import expect

import dibit
from support.browsing import browser_fixture, shows_rows, until, visit  # noqa: F401
from support.tools import gaussian, run, send

SECRET = "a-secret-for-the-page"


def test_from_empty_through_an_outage_to_deletion(browser, serve):
    aggregator = serve()
    url = aggregator.url
    with visit(browser, url, failures="net::ERR_|404") as page:
        expect(page.locator("#empty")).to_be_visible()
        program, *arguments = shlex.split(page.inner_text("#simulate-command"))
        assert program == "dibit"
        run(*arguments, "--samples", 300, "--rate", 0, "--seed", 0)
        shows_rows(page, 900)
        assert page.url.endswith("#stream=simulated")

        aggregator.kill()
        expect(page.locator("#outage")).to_contain_text("unreachable. What is shown is stale")
        expect(page.locator("body")).to_have_class("stale")
        shows_rows(page, 900)

        serve("--port", url.rpartition(":")[2])
        expect(page.locator("#outage")).to_be_hidden()
        expect(page.locator("body")).not_to_have_class("stale")

        send(url, "other", gaussian(100, 2))
        with dibit.Client(url) as client:
            client.delete_stream("simulated")
        expect(page.locator("#gone")).to_be_visible()
        send(url, "simulated", gaussian(200, 2))
        shows_rows(page, 200)
        expect(page.locator("#map-labels .row")).to_have_text(["c0", "c1"])
        page.click("nav >> text=other")
        shows_rows(page, 100)


def test_a_long_list_is_fetched_seldom_while_the_chosen_stream_stays_live(browser, serve):
    url = serve().url
    send(url, "chosen", gaussian(100, 2))

    def lengthened(route):
        content = route.fetch().json()
        others = [content["streams"][0] | {"stream": f"other-{number}"} for number in range(6000)]
        route.fulfill(json=content | {"streams": content["streams"] + others})

    def prepare(page):
        page.route(f"{url}/v1/streams", lengthened)

    with visit(browser, url, "stream=chosen", prepare=prepare) as page:
        shows_rows(page, 100)
        send(url, "chosen", gaussian(100, 2))
        shows_rows(page, 200)
        assert page.asked.count(f"{url}/v1/streams") == 1


def test_tokens(browser, serve):
    url = serve("--token", SECRET).url
    for stream, rows in {"first": 100, "second": 200}.items():
        send(url, stream, gaussian(rows, 2), token=SECRET)
    with dibit.Client(url, SECRET) as client, visit(browser, url, failures="401|403") as page:
        writer, reader = client.create_token("w", "write"), client.create_token("r", "read", "second")

        def enter(token):
            page.fill("#token", token)
            page.press("#token", "Enter")

        expect(page.locator("#login")).to_be_visible()
        expect(page.locator("#login-problem")).to_be_hidden()
        for token, reason in {"wrong": "is wrong", "ключ": "ASCII", writer: "may not read"}.items():
            enter(token)
            expect(page.locator("#login-problem")).to_contain_text(reason)

        enter(reader)
        shows_rows(page, 200)
        expect(page.locator("#streams b")).to_have_text(["second"])
        page.reload()
        shows_rows(page, 200)
        page.goto(f"{url}/#stream=first")
        expect(page.locator("#gone")).to_contain_text("that this token may read")

        client.revoke_token("r")
        expect(page.locator("#login-problem")).to_contain_text("revoked")
        expect(page.locator("#app")).to_be_hidden()
        enter(SECRET)
        shows_rows(page, 100)
        assert not [seen for seen in [page.url, *page.asked] if SECRET in seen or reader in seen]

        page.click("#forget")
        expect(page.locator("#login")).to_be_visible()
        assert page.evaluate("sessionStorage.length + localStorage.length + document.cookie.length") == 0


def test_under_a_path_prefix(browser, url, stream):
    send(url, stream, gaussian(100, 2))

    def proxy(route):
        route.fulfill(response=route.fetch(url=route.request.url.replace("/tools/dibit", "", 1)))

    def prepare(page):
        page.route("**/tools/dibit/**", proxy)

    with visit(browser, f"{url}/tools/dibit", f"stream={stream}", prepare=prepare) as page:
        shows_rows(page, 100)
        expect(page.locator("#history .trace")).to_have_count(2)
        page.unroute_all(behavior="ignoreErrors")
        page.close()


def test_a_slow_answer_is_not_asked_for_twice_nor_shown_late(browser, url, stream):
    send(url, f"{stream}-slow", gaussian(100, 2))
    send(url, stream, gaussian(200, 2))
    held = []

    def prepare(page):
        page.route("**/*-slow/estimate?*", lambda route: held.append(route))

    with visit(browser, url, f"stream={stream}-slow", prepare=prepare) as page:

        def asked(part):
            return sum(part in each for each in page.asked)

        until(page, lambda: asked("-slow/sensors") >= 2 and held)
        assert len(held) == 1
        page.goto(f"{url}/#stream={stream}")
        shows_rows(page, 200)
        held[0].continue_()
        until(page, lambda: asked(f"{stream}/sensors") >= 3)
        assert page.inner_text("#rows") == "200"
        # Nothing has arrived since, so the estimate was not fetched again.
        assert asked(f"{stream}/estimate") == 1


def test_polling_rests_in_proportion_and_pauses_while_hidden(browser, url):
    with visit(browser, url, "stream=none") as page:
        began = page.evaluate(
            """async () => {
                const { Poller } = await import("./page/poller.js");
                // A clock of its own, which moves only when the task works or the poller rests.
                const real = setTimeout;
                let now = 0, hidden = false, timer;
                const settle = () => new Promise((resolve) => real(resolve));
                const events = new EventTarget();
                const began = [], work = [10, 3000, 60000, 10, 10];
                document.addEventListener = events.addEventListener.bind(events);
                Object.defineProperty(document, "hidden", { get: () => hidden });
                performance.now = () => now;
                // Set from the task's end to its timer, which tells that timer from the page's own.
                let mine = false;
                window.setTimeout = (call, rest) => {
                    if (mine) timer = () => { now += rest; call(); };
                    mine = false;
                };
                const task = async () => { began.push(now); now += work.shift(); mine = true; };
                new Poller(task, 100000).restart();
                for (let run = 0; run < 4; run++) {
                    await settle();
                    hidden = run === 3;
                    timer();
                }
                now = 1000000;
                hidden = false;
                events.dispatchEvent(new Event("visibilitychange"));
                return began;
            }"""
        )
        assert began == [0, 1010, 16_010, 176_010, 1_000_000]
