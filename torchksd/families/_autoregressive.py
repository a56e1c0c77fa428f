"""Not built yet."""


class Autoregressive:
    """Not built yet."""
