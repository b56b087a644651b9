"""The parts of `dibit.Client`."""
