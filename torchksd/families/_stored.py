"""Not built yet."""


class Ensemble:
    """Not built yet."""


class Generated:
    """Not built yet."""


class Quantiles:
    """Not built yet."""
