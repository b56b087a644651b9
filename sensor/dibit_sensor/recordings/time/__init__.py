"""Which columns give a row's time, and what their cells mean."""
