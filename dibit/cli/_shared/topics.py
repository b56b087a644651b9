"""`--dry-run` of a broker: its topics, and the rows that they would give."""

from typing import TYPE_CHECKING

from dibit.cli._shared.terminal import out, say, table
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_clock, show_rough_duration
from dibit_protocol.values import listing

if TYPE_CHECKING:
    from dibit._devices.broker import Broker
    from dibit._send.live.trying import Trial
    from dibit_sensor.recordings import ReadOptions


def show_topics(broker: "Broker", topics: list[str], options: "ReadOptions", seconds: float) -> None:
    from dibit._send.live import trying

    say(f"This takes up to {show_rough_duration(seconds)} (--timeout). Ctrl-C shows what has come so far.")
    trial = trying.listen(broker, topics, options, seconds, say)
    if not trial.topics:
        raise InputError("No message came. Check --topic and the broker's ACL, or pass a longer --timeout.")
    lines = [
        (name, each.meaning, each.messages, each.retained) for name, each in sorted(trial.topics.items())
    ]
    say()
    out.print(table(["topic", "understood as", "new", "retained"], lines, left=2))
    say()
    if trial.rows:
        _show_rows(trial)
    else:
        say("No rows came of them." if topics else "Choose among these with --topic, to see their rows.")
    say("Nothing was sent.")


def _show_rows(trial: "Trial") -> None:
    import numpy as np

    labels, batches, stamps = zip(*trial.rows, strict=True)
    values = np.vstack(batches)
    times = np.hstack(stamps)
    columns = (np.isnan(values).sum(axis=0), np.fmin.reduce(values), np.fmax.reduce(values))
    lines = zip(trial.channels, *(column.tolist() for column in columns), strict=True)
    out.print(table(["channel", "missing", "least", "greatest"], lines))
    say()
    say(f"{len(values):,} {'row' if len(values) == 1 else 'rows'}")
    if None not in labels:
        say(f"Sensors: {listing(sorted(set(labels)), 20)}")
    say(f"Times: {show_clock(times.min())} to {show_clock(times.max())} UTC")
