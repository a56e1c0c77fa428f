"""Places in the context where a rival is clearly ahead of the best model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.factors import context_factors
from .._data.places import Place, best_places, covariates_of, name_limits, where_of
from .._data.tables import flatten_rows
from .._report.numbers import Estimate, spelt
from .._runtime.seeds import derive, generator
from .._runtime.tensors import spaced
from .intervals import Design
from .ranking import Ranking
from .rows import Rows
from .scores import Losses

_MOST_COLUMNS = 1024
_MOST_SEARCHED = 2**17  # rows; a place is then judged on all of its own
_MOST_TRIED = 4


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
    context, columns = flatten_rows(sample.context)[ranking.kept].double(), sample.context_columns()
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
