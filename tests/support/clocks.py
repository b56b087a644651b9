"""The times of rows, as logs of every sort have them."""

import numpy as np
from hypothesis import strategies as st


@st.composite
def row_times(draw, most=600):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.integers(1, most))
    period = draw(st.sampled_from([1 / 256, 0.1, 1 / 3, 1, 7, 60, 613.3]))
    start = draw(st.sampled_from([-100.0, 0.0, 1.7e9 - 0.3, 1.7e9]))
    regular = start + np.arange(rows) * period
    return draw(
        st.sampled_from(
            [
                regular,
                start + np.cumsum(np.full(rows, period)),
                regular + random.normal(0, period / 10, rows),
                regular + 1000 * period * np.cumsum(random.random(rows) < 0.01),
                np.floor(regular),
                start + np.cumsum(random.exponential(period, rows)),
                random.permutation(regular),
                np.where(random.random(rows) < 0.02, 0.0, regular),
            ]
        )
    )
