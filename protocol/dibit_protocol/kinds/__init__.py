"""The kinds of frame. Each is a module here, with its encoder beside its decoder, and an entry in KINDS."""

from dibit_protocol.frame import Frame
from dibit_protocol.kinds.adaptive import Adaptive
from dibit_protocol.kinds.budget import Budget
from dibit_protocol.kinds.exact import Exact
from dibit_protocol.kinds.online import Online

KINDS: dict[str, type[Frame]] = {"exact": Exact, "online": Online, "adaptive": Adaptive, "budget": Budget}
