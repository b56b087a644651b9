"""`dibit demo`."""

from typing import TYPE_CHECKING, Annotated

import typer
from rich.columns import Columns
from rich.console import Group
from rich.text import Text

from dibit.cli._shared.terminal import out, progress_bar, say, table

if TYPE_CHECKING:
    from dibit._simulate.scenes import Played
    from dibit_protocol.values import Floats


def demo(
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep sensors running, to watch on the web page.")
    ] = False,
    port: Annotated[int, typer.Option(help="0 takes a free one.", min=0, max=65535)] = 0,
    seed: Annotated[int, typer.Option(help="Fixes the signals and the dither.", min=0)] = 1,
) -> None:
    """Start an aggregator and sensors, and print the estimate beside the truth."""
    from dibit._local.launch import temporary_aggregator
    from dibit._simulate import scenes

    with temporary_aggregator("--port", str(port)) as aggregator:
        url = aggregator.url
        if watch:
            scenes.play_live(url, seed, lambda: _invite(url))
            return
        with progress_bar() as progress:
            progress("Streaming", None)
            steady = scenes.play(url, "online", False, seed)
            drifting = scenes.play(url, "adaptive", True, seed)
    truth = drifting.sent.reference.result().covariance
    result = _result(drifting, truth)
    say(result, "bold")
    say()
    say(
        f"{len(scenes.SENSORS)} sensors each sent {scenes.ROWS:,} rows of {len(truth)} channels over HTTP "
        "to a temporary aggregator, once by each of the two schemes."
    )
    _tell_steady(steady, scenes.TRUTH)
    _tell_drifting(drifting, truth)
    say()
    say("Next: `dibit demo --watch` for the live page, or `dibit compare FILE` on your own data.", "dim")
    say()
    say(result, "bold")


def _invite(url: str) -> None:
    say(f"Open {url}/#stream=bridge&tab=spectrum in a browser.", "bold")
    say('"pumps" pools three sensors. "bridge" is an array on a deck with modes at 9, 23 and 41 Hz.')
    say("After 20 seconds the lowest begins to drop, as after damage, and a minute later it is at 8 Hz.")
    say(f"In another terminal: dibit estimate bridge --url {url} --last 10s --show correlation --watch")
    say(f"Or follow the mode:  dibit spectrum bridge --url {url} --track 8.5")
    say("Ctrl-C stops it.")


def _beside(matrices: dict[str, "Floats"], channels: list[str]) -> None:
    from dibit.cli._shared.matrix import draw
    from dibit_aggregator.answers.covariance.linalg import correlation

    drawn = [
        Group(Text(title, "bold"), draw(each, correlation(each), channels, 120, fixed=".2f"))
        for title, each in matrices.items()
    ]
    out.print(Columns(drawn, padding=(1, 3)))


def _result(played: "Played", truth: "Floats") -> str:
    from dibit_aggregator.answers.covariance.linalg import distance

    bits = played.estimate.bits_per_entry
    error = distance(played.estimate.covariance, truth)
    return f"At {bits:.2f} bits per value, the worst entry is within {error:.2g} in units of correlation."


def _cost(played: "Played") -> str:
    size = sum(sensor.bytes_sent for sensor in played.sent.sensors)
    values = played.estimate.n * len(played.estimate.channels)
    return f"{size:,} bytes ({8 * size / values:.2f} bits per value), against {4 * values:,} as float32"


def _tell_steady(played: "Played", truth: "Floats") -> None:
    from dibit._simulate.scoring import operator_error

    estimate = played.estimate
    sensors = played.sent.sensors
    say()
    say("1. The paper's online scheme, on a steady signal with zero mean", "bold underline")
    say(
        f"Each sensor sent n0 = {sensors[0].warmup} rows exactly, took its scale λ̃ from them, "
        "and coded the rest:"
    )
    scales = [
        (sensor.name, *(f"{value:.2f}" for value in sensor.scale))
        for sensor in sensors
        if sensor.scale is not None
    ]
    out.print(table(["λ̃", *estimate.channels], scales))
    say()
    _beside({"Estimate": estimate.covariance, "Truth": truth}, estimate.channels)
    exact = played.sent.reference.result(centred=False).covariance
    say()
    say(
        f"Operator-norm error: {operator_error(estimate.covariance, truth):.3f}, "
        f"against {operator_error(exact, truth):.3f} in full precision"
    )
    say(f"Sent: {_cost(played)}")


def _tell_drifting(played: "Played", truth: "Floats") -> None:
    say()
    say("2. The default scheme, on the same signal with an offset and drift", "bold underline")
    say(
        "Real signals drift like this, which the online scheme can't follow. The default takes new ranges "
        "as it goes."
    )
    say()
    _beside(
        {"Estimate": played.estimate.covariance, "The same rows in full precision": truth},
        played.estimate.channels,
    )
    say()
    say(f"Sent: {_cost(played)}")
