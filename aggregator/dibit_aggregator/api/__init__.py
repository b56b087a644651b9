"""The HTTP surface: routes, their shapes, and who may call them."""
