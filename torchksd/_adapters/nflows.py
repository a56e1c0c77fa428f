"""nflows follows the usual conventions, but its linear layers may cache their weights."""

from torch import nn


def drop_caches(copy: nn.Module) -> None:
    """In a copy that is to be fitted, which would otherwise keep using the original's weights."""
    for part in copy.modules():
        cache = vars(part).get("cache")
        if cache is not None and type(cache).__module__.partition(".")[0] == "nflows":
            cache.invalidate()
