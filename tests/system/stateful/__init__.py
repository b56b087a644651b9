"""Features mixed at random, through the public API alone, against the true rows in pandas."""

import pytest

pytest.register_assert_rewrite(*(f"{__name__}.{name}" for name in ("checks", "comparing", "senders")))
