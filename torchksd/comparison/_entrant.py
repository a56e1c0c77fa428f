"""A model in a comparison, as the scores see it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._base import split
from .._data import flatten_rows
from ..criticism import Noising, Subject
from ._rows import Rows, SharedRequest

_NUMBERS_PER_PART = 2**20  # fixed, so that the memory budget does not change the draws

Parts = Iterator[tuple[Tensor, Tensor]]  # the numbers of k rows, and (k, count, d) values for them


class LackError(Exception):
    """A model cannot have some score. The text follows the model's name."""


class Entrant:
    """Each score first asks every model a cheap question, which may raise `LackError`."""

    noise_of_quantiles = 0.0  # the variance that they add to a loss, if the rows share their draws

    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        self.name = name
        self.request = request
        self.rows = rows
        self.sample = rows.sample
        self.notes: list[str] = []

    def masses(self) -> tuple[bool, ...]:
        """For each column, whether the model gives it a probability, and not a density."""
        raise LackError("has no normalised density")

    def log_prob(self) -> Tensor:
        """(n,)."""
        raise NotImplementedError

    def require_draws(self) -> None:
        raise LackError("has no draws")

    def draws(self, count: int | None = None) -> Parts:
        """Each row's own draws; `count` of them, if the model can make as many as we like."""
        raise NotImplementedError

    def shared_draws(self) -> Tensor | None:
        """(N, d) draws that serve every row, in place of `draws`."""
        return None

    def label_columns(self) -> Tensor | None:
        """Which columns the model knows to have no order."""
        return None

    def levels(self) -> set[float] | None:
        """Those at which it has quantiles; None for any."""
        self.require_draws()
        return None

    def has_exact_quantiles(self) -> bool:
        """At every level."""
        return False

    def quantiles(self, levels: Tensor) -> Parts | None:
        """None if they have to be estimated from the draws."""
        return None

    def noising(self) -> Noising:
        raise LackError("is not a Denoiser")

    def smooth_parts(self) -> list[tuple[Subject, Tensor]]:
        """A model with a smooth score, and the rows that it is for. There may be several."""
        raise LackError("has no gradient in x")

    def parts_of(self, rows: Tensor | None, count: int) -> list[Tensor]:
        """These rows, or all, in parts that are small enough to hold `count` values for each."""
        n, d = flatten_rows(self.sample.x).shape
        rows = torch.arange(n, device=self.sample.x.device) if rows is None else rows
        return [rows[part] for part in split(len(rows), _NUMBERS_PER_PART // (count * d))]


@contextmanager
def blaming(name: Any) -> Iterator[None]:
    """Says which model an error is about."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        if error.args and isinstance(error.args[0], str):
            error.args = (f"For the model {name!r}: {error.args[0]}", *error.args[1:])
        raise


def quantiles_of(draws: Tensor, levels: Tensor) -> Tensor:
    """(k, S, d) to (k, Q, d), interpolated as NumPy does. Draws that are NaN are left out."""
    return draws.nanquantile(levels, 1).movedim(0, 1)
