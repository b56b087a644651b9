"""Where a pickle made by dibit 1.0 looks for its class."""

from dibit_aggregator.answers.covariance.estimate import Estimate

__all__ = ["Estimate"]
