"""Two small public data sets, as R's `datasets` and `MASS` packages give them."""

from importlib.resources import files

import numpy as np
import torch
from torch import Tensor

__all__ = ["load_faithful", "load_galaxies"]


def load_faithful() -> Tensor:
    """272 eruptions of Old Faithful: their length and the wait for the next, in minutes.

    From Härdle (1991), and Azzalini and Bowman (1990).

    >>> load_faithful().shape
    torch.Size([272, 2])
    """
    return _load("faithful.csv")


def load_galaxies() -> Tensor:
    """The velocities of 82 galaxies, in km/s.

    From Roeder (1990), and Postman, Huchra and Geller (1986).

    >>> load_galaxies().shape
    torch.Size([82, 1])
    """
    return _load("galaxies.csv")


def _load(name: str) -> Tensor:
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    return torch.from_numpy(np.loadtxt(lines, delimiter=",", skiprows=1, ndmin=2))
