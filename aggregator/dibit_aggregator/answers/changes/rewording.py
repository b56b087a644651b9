"""Giving channels their new names in the causes and the warnings that a watch has stored as text."""

import re
from collections.abc import Mapping, Sequence

# Where `Finding.words` puts names. A name such as "1" or "mean" may stand elsewhere in a cause too.
_CAUSES = (
    "{name} and {name}: correlation ",
    "{name}: .*? above all {name}, (?:imply|rose|fell) ",
    "{name}: (?:mean|variance) ",
    "{name} is (?:stuck|missing)",
)
_STATE = "compared with the state in which {name} (?:is near|varies by) "
# A warning puts names in quotes, and says so where one is not a channel's.
_QUOTED = '(?<![Ss]ensor )(?<![Dd]evice )(?<![Ss]tream )"{name}"'


class Rewording:
    """`channels` are all as they were, and `names` has the new name of each that is renamed."""

    def __init__(self, channels: Sequence[str], names: Mapping[str, str]) -> None:
        self._names = names
        any_channel = "|".join(map(re.escape, sorted(channels, key=len, reverse=True)))
        self._cause = re.compile("|".join(f"^{each}" for each in _CAUSES).format(name=f"({any_channel})"))
        self._state = re.compile(_STATE.format(name=f"({any_channel})"))
        self._quoted = re.compile(_QUOTED.format(name=f"({any_channel})"))

    def channels(self, channels: Sequence[str]) -> list[str]:
        return [self._names.get(channel, channel) for channel in channels]

    def causes(self, causes: Sequence[str]) -> list[str]:
        """
        >>> Rewording(["1", "2"], {"2": "flow"}).causes(["2: mean rose from 1 to 2"])
        ['flow: mean rose from 1 to 2']
        """
        return [self._state.sub(self._renamed, self._cause.sub(self._renamed, cause)) for cause in causes]

    def warnings(self, warnings: Sequence[str]) -> list[str]:
        return [self._quoted.sub(self._renamed, warning) for warning in warnings]

    def _renamed(self, match: re.Match[str]) -> str:
        """What has matched, whose groups are channels."""
        pieces = []
        at = match.start()
        for group, name in enumerate(match.groups(), start=1):
            if name in self._names:
                pieces += [match.string[at : match.start(group)], self._names[name]]
                at = match.end(group)
        return "".join([*pieces, match.string[at : match.end()]])
