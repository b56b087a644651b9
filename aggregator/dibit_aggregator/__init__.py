"""The receiving side: routes, the store, folding, moments and the web page."""
