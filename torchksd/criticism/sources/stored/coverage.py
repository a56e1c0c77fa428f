"""The shapes of quantiles: how many values lie below each, and within each central interval."""

from functools import partial

import torch

from ...features.bins import Bins
from ...features.places import sums_by_bin, without_echoes
from ...findings.fault import Fault
from ...findings.sizes import SHARE, Figure
from ...findings.terms import Scope, Shape, Topic
from ...findings.views import View, curve_view
from ...pool.points import Pool

PREDICTED = ("the predicted value", "the predicted width")


def coverage_topics(
    bins: Bins, names: tuple[str, ...], cells_each: float, scope: Scope
) -> list[Topic]:
    """The pool's points are states of the bins. A tie counts on whichever side suits the model."""
    states = scope.pool.x[..., 0].long()
    surely, possibly = bins.claims()

    def shape(span: int) -> Shape:
        first, last = bins.spans[span].tolist()
        ends = [f"{100 * float(bins.edges[edge]):.6g}%" for edge in (first, last + 1)]
        subject = (
            f"interval from the {ends[0]} to the {ends[1]} quantile"
            if first
            else f"{ends[1]} quantile"
        )
        fault = Fault("coverage", names, subject, details={"is_interval": first > 0}, unit="values")
        least, most = surely[states[:, 0], span], possibly[states[:, 0], span]
        claimed = torch.full_like(least, float(bins.claimed[span]))
        # All the ties lean one way, by just enough to bring the coverage nearest its claim.
        lean = ((claimed - least).sum() / (most - least).sum().clamp_min(1e-9)).clamp(0, 1)
        values = surely[states[scope.rows], span]
        values[:, 0] = least.lerp(most, lean)[scope.rows]
        ones = torch.ones_like(least)
        parts = [
            torch.stack([ones, *ends, claimed], 1) for ends in ((least, most), (claimed, claimed))
        ]
        figure = Figure(
            lambda: torch.stack(parts, 1), lambda low, high, due: due.clamp(low, high), SHARE
        )
        view = partial(coverage_view, bins, scope.pool)
        return Shape(fault, values, figure, view, has_places=True)

    # The outer quantiles and intervals, the median, and some between them.
    below, between = (
        (side).nonzero()[:, 0].tolist() for side in (bins.spans[:, 0] == 0, bins.spans[:, 0] > 0)
    )
    chosen = [
        below[len(below) // 2],
        below[0],
        below[-1],
        *between[:1],
        *between[len(between) // 2 :][:1],
    ]
    gaps = (surely + possibly)[states[:, 0]].mean(0) / 2 - bins.claimed
    chosen.append(int((gaps.square() / (bins.claimed * (1 - bins.claimed))).argmax()))
    shapes = [shape(span) for span in dict.fromkeys(chosen)]
    own = [each for each in scope.covariates if each.column.name in PREDICTED]
    given = [each for each in scope.covariates if each not in own]
    return [Topic(lambda chances: shapes, 1.0, given + without_echoes(own, given), cells_each)]


def coverage_view(bins: Bins, cells: Pool) -> View:
    """The share of values below each quantile, against its level."""
    below = bins.spans[:, 0] == 0
    states, weights = cells.x[:, 0, 0].long(), cells.weighted(cells.x.new_ones(cells.n))
    shares = sums_by_bin(weights, states, len(bins.lowest)) / weights.sum()
    claimed = bins.claimed[below]
    found = claimed.clamp(*(shares @ end[:, below] for end in bins.claims()))
    error = (claimed * (1 - claimed) * weights.square().sum()).sqrt() / weights.sum()
    labels = "the quantile's level, in %", "% of values below it"
    return curve_view(*labels, 100 * claimed, 100 * found, 100 * claimed, 100 * error)
