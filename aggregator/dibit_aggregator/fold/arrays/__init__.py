"""An array stream's way from frames to moments: its sensors' rows are paired by number."""
