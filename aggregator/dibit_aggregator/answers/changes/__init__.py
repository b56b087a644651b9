"""Changes: how intervals compare with a healthy reference."""
