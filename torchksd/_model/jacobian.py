"""J = ∂s/∂θ by autograd."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base import gradient, length, tracked
from .model import Model


def directional(
    model: Model, theta: Tensor, directions: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """s(θ_b) and J(θ_b)·direction_b, each of shape (b, rows, d)."""
    scores, pulled, probe = _linearize(model, theta, rows)
    return scores.detach(), gradient(pulled, probe, directions)


def _linearize(model: Model, theta: Tensor, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
    """Jᵀ·probe is linear in the probe, so a second backward pass gives J·direction."""
    theta = tracked(theta)
    scores = model.score(theta, rows, create_graph=True)
    probe = tracked(torch.zeros_like(scores))
    return scores, gradient(scores, theta, probe, create_graph=True), probe


class Jacobian:
    """J at one θ, as p fields of shape (n, d). It keeps a window of as many rows as fit."""

    def __init__(self, model: Model, theta: Tensor) -> None:
        self.model = model
        self.theta = theta
        self.size = len(theta)
        row_bytes = 8 * self.size * model.dim
        fits = model.workspace.reserve(row_bytes * model.n)
        self._height = (
            model.n if fits else length(model.workspace.slices_per_pass(model.n, row_bytes)[-1])
        )
        self._start = 0
        self._window = theta.new_empty(self.size, 0, model.dim)

    def block(self, parameters: slice, rows: slice) -> Tensor:
        """(parameters, rows, d)."""
        if length(rows) > self._height:
            return self._compute(parameters, rows)
        if not self._start <= rows.start <= rows.stop <= self._start + self._window.shape[1]:
            self._start = min(rows.start, self.model.n - self._height)
            window = slice(self._start, self._start + self._height)
            self._window = self._compute(slice(0, self.size), window)
        return self._window[parameters, rows.start - self._start : rows.stop - self._start]

    def _compute(self, parameters: slice, rows: slice) -> Tensor:
        model = self.model
        block = self.theta.new_empty(length(parameters), length(rows), model.dim)
        for part in model.workspace.slices_per_pass(length(rows), 8 * model.bytes_per_row):
            shifted = slice(rows.start + part.start, rows.start + part.stop)
            _, pulled, probe = _linearize(model, self.theta[None], shifted)
            for out, index in enumerate(range(parameters.start, parameters.stop)):
                block[out, part] = gradient(pulled[0, index], probe)[0]
        return block

    def times(self, directions: Tensor, rows: slice) -> Tensor:
        """J·direction for (b, p) directions: (b, rows, d)."""
        parts = [
            directions[:, part] @ self.block(part, rows).flatten(1)
            for part in self.model.workspace.slices_per_pass(
                self.size, 8 * length(rows) * self.model.dim
            )
        ]
        return sum(parts[1:], parts[0]).unflatten(1, (-1, self.model.dim))

    def contract(self, fields: Tensor) -> Tensor:
        """Σᵢ Jᵢᵀ·fieldᵢ for (b, n, d) fields: (b, p)."""
        total = fields.new_zeros(len(fields), self.size)
        for rows, block in self.row_blocks():
            total += fields[:, rows].flatten(1) @ block.flatten(1).T
        return total

    def row_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in self.model.workspace.slices_per_pass(
            self.model.n, 8 * self.size * self.model.dim
        ):
            yield rows, self.block(slice(0, self.size), rows)
