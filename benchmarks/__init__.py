"""Every figure in the docs, each measured beside its baseline. Run `python -m benchmarks`."""
