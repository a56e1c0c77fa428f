"""From the losses to the best model, how far behind the others are, and where they are not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .._data.factors import context_factors
from .._data.places import Place, best_places, covariates_of, name_limits, where_of
from .._data.tables import flatten_rows
from .._report.numbers import Estimate, number, spelt
from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import running_sum, spaced
from .rows import Rows
from .scores import Losses

_SIMULATIONS = 2**14
_INFINITE = Estimate(math.inf, math.nan, math.nan)
_ROUNDING = 2e-6  # of a loss in float32
_FEWEST_INDEPENDENT = 10
_MOST_COLUMNS = 1024
_MOST_SEARCHED = 2**17  # rows; a place is then judged on all of its own
_MOST_TRIED = 4


# --------------------------------------------------------------------------------------------------
# Intervals for mean losses and their differences, from the totals of independent groups.
#
# Giving each group's total a random sign makes the means about normal, with the covariance below.
# We use that limit, with Student's allowance for few groups, so two models get the paired t-test.
# --------------------------------------------------------------------------------------------------


class Design(NamedTuple):
    """How n rows make a mean."""

    shares: Tensor  # (n,); they sum to 1
    groups: Tensor | None  # codes from 0 up, none of them unused
    inflation: Tensor  # for each group: it gives back what the mean has taken from its residual
    freedom: float  # Satterthwaite's degrees of it; NaN with one group

    @classmethod
    def of(cls, weights: Tensor, groups: Tensor | None) -> "Design":
        shares = weights / weights.abs().max()
        shares /= shares.sum()
        groups = None if groups is None else groups.unique(return_inverse=True)[1]
        own = _totals(shares, groups)
        inflation = (1 - 2 * own + own @ own).clamp_min(1e-12).rsqrt()
        squares = _totals(shares.abs(), groups).square()
        freedom = max(1.0, float(squares.sum() ** 2 / (squares @ squares)) - 1)
        return cls(shares, groups, inflation, freedom if len(own) > 1 else math.nan)

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means of (K, n) values, and their (K, K) covariance."""
        means = values @ self.shares
        totals = _totals((values - means[:, None]).mul_(self.shares), self.groups)
        totals *= self.inflation
        return means, totals @ totals.T

    def estimates(self, means: Tensor, variances: Tensor, tail: float) -> list[Estimate]:
        """Each bound is passed with chance `tail`."""
        reaches = -float(stdtrit(self.freedom, tail)) * variances.clamp_min(0).sqrt()
        pairs = zip(means.tolist(), reaches.tolist(), strict=True)
        return [Estimate(mean, mean - reach, mean + reach) for mean, reach in pairs]


def tail_for_all_pairs(covariance: Tensor, alpha: float) -> float:
    """What each bound may risk, for every pair's interval to hold with chance 1 − α."""
    count = len(covariance)
    bonferroni = alpha / max(2, count * (count - 1))
    if count <= 2 or alpha * _SIMULATIONS < 100 or not covariance.isfinite().all():
        return bonferroni
    covariance = covariance.cpu()
    sizes = covariance.diag().sqrt().clamp_min(1e-150)  # one model may be far worse than the rest
    values, vectors = torch.linalg.eigh(covariance / sizes / sizes[:, None])
    root = sizes[:, None] * vectors * values.clamp_min(0).sqrt()
    noise = torch.randn(count, _SIMULATIONS, generator=generator(0), device="cpu").to(root)
    largest = torch.zeros_like(noise[0])
    for index in range(1, count):
        pairs = torch.nn.functional.normalize(root[:index] - root[index], eps=1e-100)
        largest = largest.maximum((pairs @ noise).abs().amax(0))
    return min(alpha / 2, max(bonferroni, float(torch.special.ndtr(-largest.quantile(1 - alpha)))))


def _totals(values: Tensor, groups: Tensor | None) -> Tensor:
    if groups is None:
        return values
    totals = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
    return totals.index_add_(-1, groups, values)


# --------------------------------------------------------------------------------------------------
# From each model's losses to the best one, and how far behind the others are.
# --------------------------------------------------------------------------------------------------


class Ranking(NamedTuple):
    """The dicts have the best model first."""

    scores: dict[Any, Estimate]
    differences: dict[Any, Estimate]
    tied: tuple[Any, ...]
    n_scored: int
    kept: Tensor  # the numbers of the rows that the differences are for
    design: Design
    gaps: dict[Any, Tensor]  # on those rows, each rival's losses less the best's, if finite
    residuals: Tensor  # (rows, K): those gaps, or a lone model's losses


def rank(score: str, losses: dict[Any, Losses], rows: Rows) -> Ranking:
    names, request, advise = list(losses), rows.request, rows.advise
    values = torch.stack([each.values for each in losses.values()])
    weights = rows.sample.row_weights
    if (cells := losses[names[0]].cells) is not None:
        weights = weights * cells
    counts = weights != 0
    n_infinite = [0] * len(names)
    is_infinite = [False] * len(names)
    n_scored = int(counts.sum())
    if not values.sum().isfinite():
        counts &= _scored_rows(names, values.where(counts, 0), rows)
        n_scored = int(counts.sum())
        infinite = values.isinf() & counts
        is_infinite = infinite.any(1).tolist()
        for name, own in zip(names, infinite, strict=True):
            if own.any():
                advise(impossible_rows(name, own.nonzero()[:, 0], rows, score))
        if len(names) > 1 and (shared := infinite.all(0)).any():
            counts &= ~shared
            rows.notes.append("The differences leave out the rows at which every loss is infinite.")
        n_infinite = (infinite & counts).sum(1).tolist()
        values = values.nan_to_num(0.0, 0.0, 0.0)
    kept, groups = counts.nonzero()[:, 0], rows.sample.groups
    if len(kept) < len(counts):
        values, weights = values[:, kept], weights[kept]
        groups = None if groups is None else groups[kept]
    if len(kept) < 2 or not weights.sum() > 0:
        raise ValueError(
            f"Only {len(kept)} {rows.unit}s can be scored, or their weights have no positive sum. "
            "Check that the models are for these data."
        )

    design = Design.of(weights, groups)
    advise(few_independent(design, rows))
    noise = values.new_tensor([each.noise for each in losses.values()])
    means, covariance = design.moments(values)
    alone = design.estimates(means, covariance.diag() + noise, request.alpha / 2)
    order = sorted(range(len(names)), key=lambda k: (n_infinite[k], alone[k].value))
    best, *rivals = order
    scores = {names[k]: _INFINITE if is_infinite[k] else alone[k] for k in order}
    # With no finite score, there is nothing to tell the models apart by.
    behind = Estimate(math.nan, math.nan, math.nan) if n_infinite[best] else _INFINITE
    differences = dict.fromkeys(scores, behind) | {names[best]: Estimate(0.0, 0.0, 0.0)}
    rivals = [k for k in rivals if not n_infinite[k]]
    gaps = values[rivals] - values[best]
    # One law, computed in two ways, must tie with itself.
    sizes = values[best].abs()
    gaps[(gaps.abs() <= _ROUNDING * (sizes + sizes.mean())).all(1)] = 0
    if rivals:
        means, covariance = design.moments(gaps)
        covariance += noise[rivals].diag() + noise[best]
        tail = tail_for_all_pairs(torch.nn.functional.pad(covariance, (1, 0, 1, 0)), request.alpha)
        found = design.estimates(means, covariance.diag(), tail)
        for k, own, estimate in zip(rivals, gaps, found, strict=True):
            differences[names[k]] = estimate
            advise(decisive_rows((names[k], names[best]), own, estimate, design, rows, kept))
    tied = tuple(name for name, d in differences.items() if not (d.low > 0 or d.value == math.inf))
    by_name = {names[k]: own for k, own in zip(rivals, gaps, strict=True)}
    residuals = (gaps if rivals else values[best, None]).T
    return Ranking(scores, differences, tied, n_scored, kept, design, by_name, residuals)


def _scored_rows(names: Sequence[Any], values: Tensor, rows: Rows) -> Tensor:
    for name, own in zip(names, values, strict=True):
        if own.isneginf().any():
            raise ValueError(
                f"The model {name!r} has a loss of minus infinity at "
                f"{rows.name(own.isneginf().nonzero()[:, 0])}, as an unbounded density has on its "
                "boundary. If the data were rounded, pass resolution=."
            )
        if rows.request.nan_policy != "omit" and own.isnan().any():
            raise ValueError(
                f"The model {name!r} has a loss of NaN at {rows.name(own.isnan().nonzero()[:, 0])}."
                " Check its output, or pass nan_policy='omit' to leave those out for every model."
            )
    return ~values.isnan().any(0)


def impossible_rows(name: Any, which: Tensor, rows: Rows, score: str) -> Advice:
    cause = "gives no chance to" if score == "log" else "has an infinite loss at"
    return Advice(
        "impossible rows",
        f"{name} {cause} {rows.name(which)}, so its score is infinite. Check those values and the "
        "model's range, or leave them out with mask=.",
    )


def decisive_rows(
    names: tuple[Any, Any], gaps: Tensor, behind: Estimate, design: Design, rows: Rows, kept: Tensor
) -> Advice | None:
    """For a rival's losses less the best model's. `kept` are the numbers of their rows.

    A few rows decide if they move the mean by far more than the others' standard error, and
    without them the rival would lead, or would join or leave the tie.
    """
    n, shares = len(gaps), design.shares
    pulls = (gaps - behind.value) * shares
    top = pulls.abs().topk(min(n // 10, max(5, min(10, n // 100)))).indices
    left = 1 - running_sum(shares[top])
    shifts = -running_sum(pulls[top]) / left
    # The other rows' squares, about their own mean.
    squares, products, sizes = (
        a @ b - running_sum(a[top] * b[top])
        for a, b in ((pulls, pulls), (pulls, shares), (shares, shares))
    )
    variances = (squares - 2 * shifts * products + shifts**2 * sizes).clamp_min(0) / left**2
    rests = behind.value + shifts
    matters = (rests < 0) | ((rests > 2 * variances.sqrt()) != (behind.low > 0))
    decides = matters & (left > 0) & (shifts.square() > 16 * variances)
    if not decides.any():
        return None
    count = int(decides.nonzero()[0]) + 1
    rest = float(rests[count - 1])
    return Advice(
        "decisive rows",
        f"Between {names[0]} and {names[1]}, the result rests on {rows.name(kept[top[:count]])}. "
        f"On the other {rows.unit}s, {names[0]} is {'behind' if rest >= 0 else 'ahead'} by "
        f"{number(abs(rest))}. Check those values; if they are real, you need more data to tell.",
    )


def few_independent(design: Design, rows: Rows) -> Advice | None:
    count = len(design.inflation)
    unit = rows.unit if design.groups is None else rows.cluster
    if design.freedom + 1.5 >= _FEWEST_INDEPENDENT:
        return None
    cause = f"A few of the {count:,} {unit}s hold most of the weight, so the intervals are rough"
    if count < _FEWEST_INDEPENDENT:
        cause = f"There are only {count} {unit}s, so the intervals are rough"
    if count == 1:
        cause = f"There is only one {unit}, so there are no intervals"
    code = "few groups" if design.groups is not None else "few rows"
    return Advice(code, f"{cause}. Use 20 or more {unit}s that count about equally.")


# --------------------------------------------------------------------------------------------------
# Places in the context where a rival is clearly ahead of the best model.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Reversal:
    """`model` is `ahead` of the best on the `n_samples` rows of a place, given as in a `Finding`.

    The interval allows for the search.
    """

    model: Any
    where: dict[str, Any]
    ahead: Estimate
    n_samples: int
    text: str


def find_reversals(
    ranking: Ranking, losses: Mapping[Any, Losses], rows: Rows
) -> tuple[Reversal, ...]:
    """The surest place for each rival. Each risks its prior's share of α."""
    request, sample, design = rows.request, rows.sample, ranking.design
    if sample.context is None or not ranking.gaps:
        return ()
    if sample.context[0].numel() > _MOST_COLUMNS:
        rows.notes.append("The context has too many columns to look for places where a rival wins.")
        return ()
    context, columns = flatten_rows(sample.context)[ranking.kept].double(), sample.context_columns
    shuffle = partial(generator, derive(request.seed, "places"), context.device)
    covariates = covariates_of(context, columns, context_factors(context, columns, shuffle))
    searched = spaced(len(context), at_most=_MOST_SEARCHED)
    best, found = next(iter(ranking.scores)), []
    weights = design.shares * len(context)
    for name, gaps in ranking.gaps.items():
        # A model that is too sure wins on most rows and loses much on a few. In a small place
        # those may be absent, so its variance is taken to be at least the usual one.
        usual = weights.square() @ (gaps - design.shares @ gaps).square() / (weights @ weights)
        leads = (-gaps * weights)[searched]
        variances = (leads.square() + usual * weights[searched].square()) / 2
        noise = losses[name].most_noise + losses[best].most_noise
        places = best_places(covariates, leads, variances, searched, positive=True)
        for _, place in places[:_MOST_TRIED]:
            tail = request.alpha * place.prior / len(ranking.gaps)
            ahead = _lead_in(place, gaps, design, usual, noise, tail)
            if ahead is not None and ahead.low > 0:
                count = int(place.inside.sum())
                text = (
                    f"Where {name_limits(place.limits)} ({count:,} {rows.unit}s), {name} is ahead "
                    f"of {best} by {spelt(ahead)}."
                )
                found.append(Reversal(name, where_of(place.limits), ahead, count, text))
                break
    return tuple(sorted(found, key=lambda each: -each.ahead.low * each.n_samples))


def _lead_in(
    place: Place, gaps: Tensor, whole: Design, usual: Tensor, noise: float, tail: float
) -> Estimate | None:
    inside = place.inside.nonzero()[:, 0]
    shares = whole.shares[inside]
    if not shares.sum() > 0:
        return None
    design = Design.of(shares, None if whole.groups is None else whole.groups[inside])
    mean, variance = design.moments(-gaps[None, inside])
    variance = torch.maximum(variance[0], usual * (design.shares @ design.shares))
    return design.estimates(mean, variance + noise, tail)[0]
