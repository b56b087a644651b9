"""The detector, which holds an interval against the healthy intervals that are like it."""
