"""The kinds of frame. Each is one file here, with its encoder beside its decoder, and one entry in KINDS."""

from dibit_protocol.frame import Frame
from dibit_protocol.kinds.adaptive import Adaptive
from dibit_protocol.kinds.exact import Exact
from dibit_protocol.kinds.online import Online

KINDS: dict[str, type[Frame]] = {"exact": Exact, "online": Online, "adaptive": Adaptive}
