"""The sending side: buffering, the outbox, delivery, recordings and simulated signals."""
