"""The kinds of frame. Each is a module here, with its encoder beside its decoder, and an entry in KINDS."""

from dibit_protocol.frame import Frame
from dibit_protocol.kinds.adaptive import Adaptive
from dibit_protocol.kinds.budget import Budget
from dibit_protocol.kinds.exact import Exact
from dibit_protocol.kinds.online import Online
from dibit_protocol.kinds.packet import BudgetPacket, OnlinePacket

KINDS: dict[str, type[Frame]] = {
    "exact": Exact,
    "online": Online,
    "adaptive": Adaptive,
    "budget": Budget,
    "budget-packet": BudgetPacket,
    "online-packet": OnlinePacket,
}
