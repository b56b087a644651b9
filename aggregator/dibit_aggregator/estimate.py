"""Where a pickle made by dibit 1.0 looks for its class."""

from dibit_aggregator.answers.estimate import Estimate

__all__ = ["Estimate"]
