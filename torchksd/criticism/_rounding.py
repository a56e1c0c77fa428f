"""Data that were recorded on a grid."""

from torch import Tensor

from ._subject import Subject


def recorded(subject: Subject, x: Tensor) -> Tensor:
    """Draws, rounded as the data were."""
    return x


def middles(subject: Subject, x: Tensor) -> Tensor:
    """Where to evaluate the density for recorded values."""
    return x
