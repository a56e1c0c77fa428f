"""Data that were recorded on a grid, as a density should see them."""

from torch import Tensor

from ...._model import Model


def middles(model: Model, x: Tensor) -> Tensor:
    """Where to evaluate the density for recorded values: inside the support, even at its edge."""
    if model.sample.grid is None or model.discrete is not None:
        return x
    lower, upper = model.sample.grid.cells(x)
    if model.support is None:
        return (lower + upper) / 2
    inner = (lower.maximum(model.support.floor) + upper.minimum(model.support.ceiling)) / 2
    return model.support.completed(inner, upper)[0]
