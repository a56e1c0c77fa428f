"""Not built yet."""


class Denoiser:
    """Not built yet."""
