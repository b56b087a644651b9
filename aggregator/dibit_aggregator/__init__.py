"""The receiving side: routes, the store, folding, moments and the web page."""

# For its table of old names: a release's pickle may name this package before anything else is imported.
import dibit_protocol  # noqa: F401
