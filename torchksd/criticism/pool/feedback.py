"""Contexts that cannot be used: those that drift with the errors of the rows before.

A forecast of a random walk starts from the last value. In hindsight, the highest forecasts were
followed by falls and the lowest by rises, even though each was right (Dickey and Fuller, 1979).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base import median

_FEWEST_RETURNS = 100  # n(1 − ρ); with this many, hindsight moves a z-score by less than 0.3
_FASTEST = 0.3  # 1 − ρ, for few rows
_CLEAR = 3.5  # as a z-score
_MOST_NAMED = 4


def drifts_with_errors(context: Tensor, errors: Tensor) -> Tensor:
    """(c,) booleans, for an (n, c) context and bounded errors of shape (n, c) or (n, 1).

    A column must both change slowly from row to row, and change with a row's error or its size.
    Rows that were merely sorted do only the first. Time may run either way.
    """
    n = len(context)
    values = _unit(context.double())
    changes = values.diff(dim=0)
    is_slow = changes.square().sum(0) / 2 < min(_FASTEST, _FEWEST_RETURNS / n)  # this is 1 − ρ
    # Bounded, so that the jumps from one series to the next do not hide the rest.
    changes = _unit((changes / median(changes.abs(), 0).clamp_min(1e-300)).clamp(-3, 3))
    errors = errors.double().nan_to_num()
    parts = [_unit(errors), _unit(errors.abs())]
    # An error that follows the context's own level is a fault, which must not hide the context.
    parts = [part - values * (values * part).sum(0) for part in parts]
    sides = [side for part in parts for side in (part[:-1], part[1:])]
    correlations = torch.stack([(_unit(side) * changes).sum(0) for side in sides])
    return is_slow & (correlations.abs().amax(0) * n**0.5 > _CLEAR)


def drift_notes(names: Sequence[str]) -> list[str]:
    """What the report says of the contexts that were left out."""
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED]) + (", …" if len(names) > _MOST_NAMED else "")
    return [
        f"Faults that change with {listed} may be missed. Beside a context that drifts with the "
        "errors of earlier rows, even a right model looks wrong, so the checks leave it out."
    ]


def _unit(series: Tensor) -> Tensor:
    """Each column centred and of length 1, with 0 where it is missing."""
    centred = (series - series.nanmean(0)).nan_to_num(0.0, 0.0, 0.0)
    return torch.nn.functional.normalize(centred, dim=0, eps=1e-300)
