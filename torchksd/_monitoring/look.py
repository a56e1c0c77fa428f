"""What a `Monitor` saw at one look, as text and as curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .._report.numbers import Estimate, listing, number, percent
from .._report.plots import DATA_COLOUR, FAULT_COLOUR, MODEL_COLOUR, pyplot

UNKNOWN = Estimate(math.nan, math.nan, math.nan)
ESTIMATES = ("score", "behind", "misfit")  # among the fields of a look
_TITLES = {
    "log": "log loss",
    "crps": "CRPS",
    "energy": "energy score",
    "pinball": "pinball loss",
    "denoising": "denoising loss",
    "hyvarinen": "Hyvärinen score",
}
_COLUMNS_SHOWN = 3


@dataclass(frozen=True, repr=False)
class Look:
    """What a `Monitor` found at one call. It prints as one line.

    Attributes:
        number: which look this is, from 1.
        score: the mean loss under a proper score, so lower is better; infinite if the model has
            diverged, or gives a row no chance.
        behind: `score` less that of the best look so far, paired by row; 0 if this is the best.
        is_best: whether no earlier look had as low a score.
        score_name: which score it is, as in `compare`; None until a look has found one.
        pvalue: of the aggregated KSD test; NaN if the model has no gradient in x.
        column_pvalues: as in a `TestResult`.
        misfit: the share of rows that the model misplaces; NaN unless the monitor has `misfit`.
        alpha: the level of the test and of the bounds.
        warnings: the text of every `ReliabilityWarning` that holds for this look.

    >>> import torch, torchksd
    >>> x = torch.randn(300, generator=torch.Generator().manual_seed(0))
    >>> look = torchksd.Monitor(x)(torch.distributions.Normal(1.0, 1.0))
    >>> look.is_best, look.to_dict()["pvalue"]
    (True, 0.005)
    """

    number: int
    score: Estimate
    behind: Estimate
    is_best: bool
    score_name: str | None = None
    pvalue: float = math.nan
    column_pvalues: dict[str, float] = field(default_factory=dict)
    misfit: Estimate = UNKNOWN
    alpha: float = 0.05
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, float]:
        """The numbers alone, as plain Python values that any logger takes."""
        numbers = {"look": self.number, "is_best": self.is_best, "pvalue": self.pvalue}
        for name in ESTIMATES:
            keys = name, f"{name}_low", f"{name}_high"
            numbers |= zip(keys, getattr(self, name), strict=True)
        return numbers

    def __repr__(self) -> str:
        parts = [f"look {self.number}: {self._about_the_score()}"]
        if not math.isnan(self.pvalue):
            parts.append(self._about_the_test())
        if not math.isnan(self.misfit.value):
            value, low, high = (percent(each) for each in self.misfit)
            bounds = f"at least {low}" if math.isnan(self.misfit.high) else f"{low} to {high}"
            parts.append(f"misfit {value} ({bounds})")
        return "; ".join(parts)

    def _about_the_score(self) -> str:
        title = _TITLES.get(self.score_name or "", "score")
        if math.isinf(self.score.value):
            return f"the {title} is infinite"
        text = f"{title} {number(self.score.value, (self.score.high - self.score.low) / 40)}"
        if self.is_best:
            return f"{text}, the best so far"
        error = (self.behind.high - self.behind.low) / 4
        value, low, high = (number(each, error) for each in self.behind)
        return f"{text}, {value} behind the best ({low} to {high})"

    def _about_the_test(self) -> str:
        if self.pvalue > self.alpha:
            return f"not rejected (p = {self.pvalue:.2g})"
        pvalues = self.column_pvalues if len(self.column_pvalues) > 1 else {}
        worst_first = sorted(pvalues, key=pvalues.__getitem__)
        names = [name for name in worst_first if pvalues[name] <= self.alpha]
        if len(names) > _COLUMNS_SHOWN + 1:
            names[_COLUMNS_SHOWN:] = [f"{len(names) - _COLUMNS_SHOWN} more"]
        return f"rejected (p = {self.pvalue:.2g})" + (f", in {listing(names)}" if names else "")


def plot_looks(looks: Sequence[Look]) -> Any:
    """The score, and under it the p-value and the misfit if there are any."""
    numbers = [look.number for look in looks]
    pvalues = [look.pvalue for look in looks]
    misfits, lows, highs = zip(*(look.misfit for look in looks), strict=True)
    has_test, has_misfit = (not all(map(math.isnan, each)) for each in (pvalues, misfits))
    count = 1 + has_test + has_misfit
    figure, grid = pyplot().subplots(
        count, sharex=True, squeeze=False, figsize=(7, 1 + 2 * count), layout="constrained"
    )
    top, *rest = axes = grid[:, 0]
    _plot_scores(top, looks)
    if has_test:
        rest[0].semilogy(numbers, pvalues, ".-", color=DATA_COLOUR)
        rest[0].axhline(looks[-1].alpha, color=MODEL_COLOUR, linestyle="--")
        rest[0].set(ylabel="p-value of the KSD test", ylim=(None, 1.2))
    if has_misfit:
        rest[-1].plot(numbers, misfits, ".-", color=DATA_COLOUR)
        rest[-1].fill_between(numbers, lows, highs, color=DATA_COLOUR, alpha=0.2, linewidth=0)
        rest[-1].set(ylabel="misfit", ylim=(0, None))
    axes[-1].set_xlabel("look")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure


def _plot_scores(ax: Any, looks: Sequence[Look]) -> None:
    scores = [look.score.value for look in looks]
    ax.plot([look.number for look in looks], scores, ".-", color=DATA_COLOUR)
    for best in [look for look in looks if look.is_best][-1:]:
        ax.plot(best.number, best.score.value, "*", color=FAULT_COLOUR, markersize=12, label="best")
        ax.legend()
    for look in looks:
        if math.isinf(look.score.value):
            ax.axvline(look.number, color=FAULT_COLOUR, linestyle=":")
    ax.set_ylabel(_TITLES.get(looks[-1].score_name or "", "score"))
