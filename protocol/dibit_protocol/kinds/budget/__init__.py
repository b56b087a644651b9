"""The bit budget: dithered codes of any size, range-coded under a prediction. See docs/budget.md."""

from dibit_protocol.kinds.budget.encoder import LEAST_BITS, MOST_BITS, Encoder
from dibit_protocol.kinds.budget.frame import Budget

__all__ = ["LEAST_BITS", "MOST_BITS", "Budget", "Encoder"]
