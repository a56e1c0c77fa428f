"""A model's outputs, for `criticize` to judge without the model. They are never changed."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.tables import Index, index_of


class Ensemble:
    """S stored draws for each row: a forecast's sample paths, or a posterior predictive.

    Each draw is used at most once, so the p-value is exact for any S from 1 up. The draws must not
    have been conditioned on the rows that they are compared with.

    Args:
        draws: a tensor or array with the shape of x and one more axis, such as (S, n) or
            (S, n, steps); or a list of S tensors, arrays or tables, each in the shape of x.
            With nan_policy="omit", each row uses those of its draws that are finite.
        dim: the axis of the draws, or for xarray its name. It is never guessed, not even when S
            equals n.

    >>> import torchksd
    >>> noise = torch.randn(11, 200, generator=torch.Generator().manual_seed(0))
    >>> y, draws = 2 * noise[0], noise[1:]
    >>> torchksd.criticize(Ensemble(draws), y, rng=0).reject
    True
    """

    _indexes: tuple[Index, ...] = ()

    def __init__(self, draws: Any, dim: int | str = 0) -> None:
        dim = _axis_called(dim, draws)
        if isinstance(draws, list | tuple) and draws and hasattr(draws[0], "columns"):
            if dim != 0:
                raise ValueError("In a list of tables each table is one draw, so leave dim= out.")
            self.draws: Any = list(draws)
        else:
            self.draws = _as_array(draws, "Ensemble", "draws")
            if self.draws.ndim < 2:
                raise ValueError(
                    f"Ensemble needs draws of shape (S, n, ...); got {tuple(self.draws.shape)}. "
                    "For one draw a row, pass Ensemble(draws[None]). For draws that belong to no "
                    "row, pass Generated(draws)."
                )
            _require_axis(dim, self.draws)
        self.dim = int(dim)
        self._indexes = _row_labels(draws, self.dim)

    def __repr__(self) -> str:
        count = len(self.draws) if isinstance(self.draws, list) else self.draws.shape[self.dim]
        return f"Ensemble of {_counted(count, 'draw')}"


class Quantiles:
    """Predicted quantiles for each row, or for each cell of it.

    They are judged by how often the data fall below each, and between each pair. Nothing is assumed
    of the tails, nor of how the cells of one row depend on each other.

    Args:
        values: a tensor, array or table with the shape of x and one more axis, such as (n, Q) or
            (n, steps, Q). Quantiles that cross are sorted. An open interval's end is infinite.
        levels: the Q levels, each between 0 and 1.
        dim: the axis of the levels, or for xarray its name. It is never guessed.

    >>> import torchksd
    >>> y = 2 * torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> values = torch.tensor([-1.2816, 1.2816]).expand(200, 2)
    >>> finding = torchksd.criticize(Quantiles(values, [0.1, 0.9]), y, rng=0).findings[0]
    >>> finding.observed < 0.6, round(finding.expected, 2)
    (True, 0.8)
    """

    _indexes: tuple[Index, ...] = ()

    def __init__(self, values: Any, levels: Any, dim: int | str = -1) -> None:
        dim = _axis_called(dim, values)
        self.values = _as_array(values, "Quantiles", "values")
        self.levels = _parse_levels(levels)
        if self.values.ndim == 1 and len(self.levels) == 1:
            self.values, dim = self.values[:, None], -1
        _require_axis(dim, self.values)
        self.dim = int(dim)
        self._indexes = _row_labels(values, self.dim)
        shape = tuple(self.values.shape)
        if shape[dim] != len(self.levels):
            remedy = "Give one level for each quantile."
            if len(self.levels) in shape:
                remedy = f"Pass Quantiles(values, levels, dim={shape.index(len(self.levels))})."
            raise ValueError(
                f"There are {len(self.levels)} levels, but values of shape {shape} have "
                f"{shape[dim]} entries along dim={dim}. {remedy}"
            )

    def __repr__(self) -> str:
        return f"Quantiles at {_counted(len(self.levels), 'level')}"


class Generated:
    """Rows from a generator, in any number and any order. They are not paired with the data's.

    Compare them with real rows that the generator was not trained on.

    Args:
        rows: a table with the columns of x, which are matched by name; or a tensor or an array.

    >>> import torchksd
    >>> noise = torch.randn(1200, 2, generator=torch.Generator().manual_seed(0))
    >>> real, synthetic = noise[:200].cumsum(1), noise[200:]
    >>> torchksd.criticize(Generated(synthetic), real, rng=0).reject
    True
    """

    def __init__(self, rows: Any) -> None:
        if callable(rows) or hasattr(rows, "log_prob"):
            raise TypeError(
                f"Generated takes the rows that a model has made; got {type(rows).__name__}. Pass "
                "its output, or Sampler(model) to have rows drawn."
            )
        self.rows = rows

    def __repr__(self) -> str:
        return "Generated rows"


def indexes_of(model: Any) -> tuple[Index, ...]:
    """The pandas labels that a model's outputs, or a SciPy law's arguments, give to the rows."""
    if isinstance(model, Ensemble | Quantiles):
        return model._indexes
    if hasattr(model, "kwds") and hasattr(model, "args"):
        return tuple(map(index_of, [*model.args, *model.kwds.values()]))
    return ()


def _row_labels(data: Any, dim: int) -> tuple[Index, ...]:
    """`dim` is the axis that x lacks, so the rows run along the first of the others."""
    if isinstance(data, list | tuple):
        return tuple(map(index_of, data)) if dim == 0 else ()
    ndim = getattr(data, "ndim", 0)
    axis = int(ndim > 1 and dim % ndim == 0)
    if hasattr(data, "dims") and hasattr(data, "indexes"):  # xarray
        labels = data.indexes.get(data.dims[axis])
    else:
        labels = data.axes[axis] if hasattr(data, "iloc") else None
    # pandas numbers the columns of any array, which says nothing of x's labels.
    if labels is None or (axis == 1 and type(labels).__name__ == "RangeIndex"):
        return ()
    return (index_of(labels.to_series()),)


def _axis_called(dim: int | str, data: Any) -> int:
    if not isinstance(dim, str):
        return dim
    names = list(getattr(data, "dims", ()))
    if dim not in names:
        known = f"one of {names}" if names else "a number, as these axes have no names"
        raise ValueError(f"dim must be {known}; got {dim!r}.")
    return names.index(dim)


def _as_array(data: Any, owner: str, name: str) -> Tensor | np.ndarray:
    """With no copy where that can be helped, since the input may fill most of the memory."""
    if isinstance(data, Tensor):
        array: Tensor | np.ndarray = data.detach()
    elif isinstance(data, list | tuple) and len({getattr(p, "shape", None) for p in data}) > 1:
        raise ValueError(
            f"The parts of {owner}'s {name} differ in shape. Pad them to one shape, and pass "
            "criticize a mask= of the cells that count."
        )
    elif isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
        array = torch.stack([part.detach() for part in data])
    else:
        array = np.asanyarray(data)
    if array.ndim == 0:
        raise TypeError(
            f"{owner} takes its {name} as a tensor or an array; got {type(data).__name__}."
        )
    if 0 in array.shape:
        raise ValueError(f"{owner}'s {name} are empty: their shape is {tuple(array.shape)}.")
    return array


def _require_axis(dim: Any, array: Tensor | np.ndarray) -> None:
    if not isinstance(dim, numbers.Integral) or not -array.ndim <= int(dim) < array.ndim:
        raise ValueError(f"dim must be an axis of the shape {tuple(array.shape)}; got {dim!r}.")


def _parse_levels(levels: Any) -> tuple[float, ...]:
    given = np.atleast_1d(levels.tolist() if hasattr(levels, "tolist") else levels)
    try:
        # Seven digits undo float32's rounding, so that 0.1 and 0.9 are seen to be a pair.
        values = tuple(float(f"{float(level):.7g}") for level in given.tolist())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"levels must be numbers, such as [0.1, 0.5, 0.9]; got {levels!r}."
        ) from error
    if not values or not all(0 < level < 1 for level in values):
        raise ValueError(
            f"levels must lie strictly between 0 and 1, such as [0.1, 0.5, 0.9]; got "
            f"{list(values)}. Divide percentages by 100, and leave out a minimum or a maximum."
        )
    if len(set(values)) < len(values):
        raise ValueError(f"levels must differ from each other; got {list(values)}.")
    return values


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
