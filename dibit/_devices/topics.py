"""MQTT's topic filters, in which + stands for one level and # for all the rest."""

from itertools import product

from dibit_protocol.errors import InputError

# Each level doubles the filters that a topic has.
_MOST_LEVELS = 8


def levels_of(topic_filter: str) -> list[str]:
    """A filter's levels, less those with which it asks for a shared subscription."""
    levels = topic_filter.split("/")
    prefix = {"$share": 2, "$queue": 1}.get(levels[0], 0)
    return levels[prefix:]


def check(topic_filter: str) -> None:
    levels = levels_of(topic_filter)
    is_mixed = any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    is_text = topic_filter.isprintable() and 0 < len(topic_filter.encode()) < 2**16
    if not levels or is_mixed or "#" in levels[:-1] or not is_text:
        raise InputError(
            f"--topic {topic_filter!r} is invalid: + stands for one level, and # for all the rest."
        )


def overlap(first: list[str], second: list[str]) -> bool:
    """Whether some topic fits both. Either may be a topic's own levels.

    >>> overlap(["a", "+"], ["a", "b"]), overlap(["a", "#"], ["a"]), overlap(["a", "+"], ["a", "b", "c"])
    (True, True, False)
    """
    for one, other in zip(first, second, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    shared = min(len(first), len(second))
    return first[shared:] + second[shared:] in ([], ["#"])


def filters_for(topic: str) -> list[str]:
    """Every filter that fits a topic, or none if it has too many.

    >>> filters_for("a")
    ['#', 'a/#', '+/#', 'a', '+']
    """
    choices = [(level, "+") for level in topic.split("/")]
    if len(choices) > _MOST_LEVELS:
        return []
    open_ended = [(*start, "#") for count in range(len(choices) + 1) for start in product(*choices[:count])]
    return ["/".join(levels) for levels in [*open_ended, *product(*choices)]]
