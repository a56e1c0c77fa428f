"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._data.tables import flatten_rows
from .._ksd.result import TestResult, listed_columns, rejecting_columns
from .._report.plots import DATA_COLOUR, FAULT_COLOUR, MODEL_COLOUR, pyplot
from ._diagnosis import Diagnosis, Witness

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE_WIDTH = 56


def plot_null(result: TestResult | Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """The replicates, the critical value and the statistic, with any columns that reject.

    >>> from torchksd import CompositeKSDTest, datasets, diagnostics, families
    >>> test = CompositeKSDTest(families.Gaussian(2), n_resamples=99)
    >>> found = diagnostics.diagnose(test, datasets.load_faithful(), rng=0)
    >>> plot_null(found).has_data()
    True
    """
    result = result.result if isinstance(result, Diagnosis) else result
    null = _array(result.null_distribution)
    if not len(null):
        raise ValueError("This result has no replicates to plot: its test does not resample.")
    ax = _axes(ax)
    ax.hist(null, bins=40, color=DATA_COLOUR, alpha=0.6, label=f"{result.bootstrap} replicates")
    if math.isfinite(result.critical_value):
        label = f"critical value at α = {result.alpha:g}"
        ax.axvline(result.critical_value, color="black", linestyle="--", linewidth=1, label=label)
    label = f"statistic = {result.statistic:.3g}"
    if result.statistic > null.max() + 2 * (null.max() - null.min()):  # it would flatten the bars
        label += " (off scale)"
        ax.plot(0.985, 0.06, ">", color=FAULT_COLOUR, transform=ax.transAxes, label=label)
    else:
        ax.axvline(result.statistic, color=FAULT_COLOUR, linewidth=2, label=label)
    ax.set(xlabel="statistic", ylabel="replicates")
    title = [f"p = {result.pvalue:.3g}"]
    if rejecting_columns(result):
        title += textwrap.wrap(f"columns: {listed_columns(result)}", _TITLE_WIDTH)
    ax.set_title("\n".join(title), parse_math=False)
    ax.margins(x=0.05, y=0.3)
    ax.autoscale_view()
    ax.legend(loc="upper right", fontsize="small", framealpha=1)
    return ax


def plot_witness(
    diagnosis: Diagnosis,
    ax: "Axes | None" = None,
    *,
    columns: Sequence[int | str] | int | str | None = None,
) -> "Axes":
    """The witness over data in one or two dimensions. Orange marks where it leaves its band.

    With more columns, or a context, `columns` picks one or two by name or number. The plot is then
    of the witness for their marginal distribution. It defaults to the worst column, if the result
    names any.

    >>> from torchksd import CompositeKSDTest, datasets, diagnostics, families
    >>> test = CompositeKSDTest(families.Gaussian(2), n_resamples=99)
    >>> found = diagnostics.diagnose(test, datasets.load_faithful(), rng=0)
    >>> plot_witness(found).has_data()
    True
    """
    sample = diagnosis._model.sample
    x = flatten_rows(sample.x)
    names = diagnosis._names()
    if x.shape[1] != len(names):
        raise ValueError("plot_witness cannot draw data on a simplex. Use criticize(...).plot().")
    witness_at: Callable[[Tensor], Witness] = diagnosis.witness
    chosen = list(range(len(names)))
    if columns is None and (len(names) > 2 or sample.context is not None):
        columns = rejecting_columns(diagnosis.result)[:1] or None
    if columns is not None:
        chosen = _column_numbers(columns, names)
        witness_at = partial(diagnosis._marginal_witness, chosen)
    if not 1 <= len(chosen) <= 2 or (columns is None and sample.context is not None):
        raise ValueError(
            "plot_witness draws unconditional data in one or two dimensions. Choose them, as in "
            f"columns={names[:2]}; diagnosis.coordinate_shares suggests which."
        )
    if sample.grid is not None:  # a recorded value may lie on the boundary
        x = diagnosis._model.to_rows(diagnosis._model.points).reshape(x.shape)
    ax = _axes(ax)
    if len(chosen) == 1:
        _draw_curve(witness_at, x[:, chosen], ax)
    else:
        _draw_arrows(witness_at, x[:, chosen], ax)
        ax.set_ylabel(names[chosen[1]], parse_math=False)
    ax.set_xlabel(names[chosen[0]], parse_math=False)
    ax.set_title("Stein witness: it points to where the model has too much mass", fontsize="medium")
    ax.legend(loc="upper left", fontsize="small", ncols=3 if len(chosen) == 1 else 1)
    return ax


def plot_worst_rows(diagnosis: Diagnosis, ax: "Axes | None" = None, *, count: int = 10) -> "Axes":
    """The worst rows, with their misfit beside the misfit of a typical row.

    >>> from torchksd import CompositeKSDTest, datasets, diagnostics, families
    >>> test = CompositeKSDTest(families.Gaussian(2), n_resamples=99)
    >>> found = diagnostics.diagnose(test, datasets.load_faithful(), rng=0)
    >>> plot_worst_rows(found).has_data()
    True
    """
    worst = diagnosis._worst(count)
    misfit = diagnosis.row_misfit
    ax = _axes(ax)
    labels = [f"row {row}" for row in diagnosis.worst_rows(count)]
    bars = ax.barh(labels, _array(misfit[worst]), color=DATA_COLOUR)
    improbable = int((diagnosis._density_shortfall[worst] > 0).sum())
    for bar in bars[:improbable]:
        bar.set_color(FAULT_COLOUR)
    if improbable:
        bars[0].set_label("very low density")
    ax.axvline(float(misfit.median()), color="black", linestyle="--", lw=1, label="median row")
    ax.invert_yaxis()
    ax.margins(x=0.3)  # room for the legend
    ax.set(xlabel="error of the model's score near the row", title="Worst rows")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _column_numbers(columns: Sequence[int | str] | int | str, names: list[str]) -> list[int]:
    numbers = []
    for column in [columns] if isinstance(columns, int | str) else columns:
        if column not in names and column not in range(-len(names), len(names)):
            raise ValueError(f"There is no column {column!r}. The columns are {names}.")
        numbers.append(names.index(column) if isinstance(column, str) else column % len(names))
    return list(dict.fromkeys(numbers))


def _draw_curve(witness_at: Callable[[Tensor], Witness], x: Tensor, ax: "Axes") -> None:
    grid = _grid(x[:, 0], 200)
    witness = witness_at(grid[:, None])
    along = _array(grid)
    values = witness.values[:, 0]
    band = _array(witness.lower[:, 0]), _array(witness.upper[:, 0])
    ax.fill_between(along, *band, color=DATA_COLOUR, alpha=0.2, label="95% band if the model holds")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(along, _array(values), color=DATA_COLOUR, label="witness")
    outside = values.where(witness.outside, torch.nan)
    ax.plot(along, _array(outside), color=FAULT_COLOUR, linewidth=3)
    rug = _array(x[:, 0])
    at_foot = ax.get_xaxis_transform()
    ax.plot(rug, 0 * rug + 0.03, "|", color=MODEL_COLOUR, transform=at_foot, label="data")
    ax.margins(y=0.2)
    ax.set_ylabel("witness (positive points right)")


def _draw_arrows(witness_at: Callable[[Tensor], Witness], x: Tensor, ax: "Axes") -> None:
    grid = torch.cartesian_prod(_grid(x[:, 0], 21), _grid(x[:, 1], 21))
    witness = witness_at(grid)
    extent = x.amax(0) - x.amin(0)
    slopes = witness.values * extent  # a gradient, on axes scaled to the data's range
    lengths = slopes.norm(dim=1) / slopes.norm(dim=1).max()
    arrows = slopes / slopes.norm(dim=1).max() * extent / 12
    across, up = _array(x).T
    ax.scatter(across, up, s=9, color=MODEL_COLOUR, linewidths=0, label="data")
    in_data_units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    groups = ((~witness.outside, DATA_COLOUR, "within"), (witness.outside, FAULT_COLOUR, "outside"))
    for chosen, color, place in groups:
        shown = chosen & (lengths > 0.06)
        if shown.any():
            tails, steps = _array(grid[shown]).T, _array(arrows[shown]).T
            label = f"{place} the 95% band"
            ax.quiver(*tails, *steps, color=color, width=0.004, label=label, **in_data_units)


def _grid(values: Tensor, count: int) -> Tensor:
    low, high = values.aminmax()
    grid = torch.linspace(low, high, count, dtype=values.dtype, device=values.device)
    return grid.clamp(low, high)  # rounding could leave the support


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def _axes(ax: "Axes | None") -> "Axes":
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax
