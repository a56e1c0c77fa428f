"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.tables import flatten_rows
from ..gof import TestResult
from ._diagnosis import Diagnosis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#999999"


def plot_null(result: TestResult | Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """The replicates, the critical value and the statistic.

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
    ax.hist(null, bins=40, color=_BLUE, alpha=0.6, label=f"{result.bootstrap} replicates")
    if math.isfinite(result.critical_value):
        label = f"critical value at α = {result.alpha:g}"
        ax.axvline(result.critical_value, color="black", linestyle="--", linewidth=1, label=label)
    label = f"statistic = {result.statistic:.3g}"
    if result.statistic > null.max() + 2 * (null.max() - null.min()):  # it would flatten the bars
        ax.plot(0.985, 0.06, ">", color=_RED, transform=ax.transAxes, label=f"{label} (off scale)")
    else:
        ax.axvline(result.statistic, color=_RED, linewidth=2, label=label)
    ax.set(xlabel="statistic", ylabel="replicates", title=f"p = {result.pvalue:.3g}")
    ax.margins(x=0.05, y=0.3)
    ax.autoscale_view()
    ax.legend(loc="upper right", fontsize="small", framealpha=1)
    return ax


def plot_witness(diagnosis: Diagnosis, ax: "Axes | None" = None) -> "Axes":
    """The witness over data in one or two dimensions. Orange marks where it leaves its band.

    >>> from torchksd import CompositeKSDTest, datasets, diagnostics, families
    >>> test = CompositeKSDTest(families.Gaussian(2), n_resamples=99)
    >>> found = diagnostics.diagnose(test, datasets.load_faithful(), rng=0)
    >>> plot_witness(found).has_data()
    True
    """
    sample = diagnosis._model.sample
    x = flatten_rows(sample.x)
    if x.shape[1] > 2 or x.shape[1] != diagnosis._form.dim or sample.context is not None:
        raise ValueError(
            "plot_witness draws unconditional data in one or two dimensions. Use "
            "diagnosis.coordinate_shares, or diagnosis.witness(points) along a line of your choice."
        )
    ax = _axes(ax)
    (_draw_curve if x.shape[1] == 1 else _draw_arrows)(diagnosis, x, ax)
    ax.set_xlabel(diagnosis._names()[0])
    ax.set_title("Stein witness: it points to where the model has too much mass", fontsize="medium")
    ax.legend(loc="upper left", fontsize="small", ncols=3 if x.shape[1] == 1 else 1)
    return ax


def plot_worst_rows(diagnosis: Diagnosis, ax: "Axes | None" = None, *, count: int = 10) -> "Axes":
    """The rows of largest misfit, beside the misfit of a typical row.

    >>> from torchksd import CompositeKSDTest, datasets, diagnostics, families
    >>> test = CompositeKSDTest(families.Gaussian(2), n_resamples=99)
    >>> found = diagnostics.diagnose(test, datasets.load_faithful(), rng=0)
    >>> plot_worst_rows(found).has_data()
    True
    """
    rows, misfit, ax = diagnosis.worst_rows(count), diagnosis.row_misfit, _axes(ax)
    ax.barh([f"row {row}" for row in rows], _array(misfit.topk(len(rows)).values), color=_BLUE)
    ax.axvline(float(misfit.median()), color="black", linestyle="--", lw=1, label="median row")
    ax.invert_yaxis()
    ax.margins(x=0.3)  # room for the legend
    ax.set(xlabel="error of the model's score near the row", title="Worst rows")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _draw_curve(diagnosis: Diagnosis, x: Tensor, ax: "Axes") -> None:
    grid = _grid(x[:, 0], 200)
    witness = diagnosis.witness(grid)
    along, values = _array(grid), witness.values[:, 0]
    lower, upper = _array(witness.lower[:, 0]), _array(witness.upper[:, 0])
    ax.fill_between(
        along, lower, upper, color=_BLUE, alpha=0.2, label="95% band if the model holds"
    )
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(along, _array(values), color=_BLUE, label="witness")
    ax.plot(along, _array(values.where(witness.outside, torch.nan)), color=_RED, linewidth=3)
    rug = _array(x[:, 0])
    at_foot = ax.get_xaxis_transform()
    ax.plot(rug, 0 * rug + 0.03, "|", color=_GREY, transform=at_foot, label="data")
    ax.margins(y=0.2)
    ax.set_ylabel("witness (positive points right)")


def _draw_arrows(diagnosis: Diagnosis, x: Tensor, ax: "Axes") -> None:
    grid = torch.cartesian_prod(_grid(x[:, 0], 21), _grid(x[:, 1], 21))
    witness, extent = diagnosis.witness(grid), x.amax(0) - x.amin(0)
    slopes = witness.values * extent  # a gradient, on axes scaled to the data's range
    lengths = slopes.norm(dim=1) / slopes.norm(dim=1).max()
    arrows = slopes / slopes.norm(dim=1).max() * extent / 12
    ax.scatter(_array(x[:, 0]), _array(x[:, 1]), s=9, color=_GREY, linewidths=0, label="data")
    groups = ((~witness.outside, _BLUE, "within"), (witness.outside, _RED, "outside"))
    for chosen, color, place in groups:
        shown = chosen & (lengths > 0.06)
        if shown.any():
            ax.quiver(
                *_array(grid[shown]).T,
                *_array(arrows[shown]).T,
                color=color,
                angles="xy",
                scale_units="xy",
                scale=1,
                width=0.004,
                label=f"{place} the 95% band",
            )
    ax.set_ylabel(diagnosis._names()[1])


def _grid(values: Tensor, count: int) -> Tensor:
    low, high = values.aminmax()
    return torch.linspace(low, high, count, dtype=values.dtype, device=values.device).clamp(
        low, high
    )


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]
