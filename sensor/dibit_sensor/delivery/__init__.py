"""From a finished frame to its acknowledgement: the outbox, and the way to the aggregator."""
