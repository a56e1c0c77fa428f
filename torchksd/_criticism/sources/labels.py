"""The probability of every label, for a model whose rows, or whose cells, are labels."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, OneHotCategorical

from ..._predictors.density import Density, law_of_cells
from ..._predictors.odds import LabelProbabilities, joined, label_probabilities
from ..._runtime.devices import like, moved
from ..._runtime.errors import DoesNotApply, Skip
from ..._runtime.seeds import derive, seeded
from ..._runtime.tensors import ceil_div
from ..._runtime.workspace import length, split
from ...families._base import MANY_CLASSES, draws_by_inversion
from ..checks.labels import Labels
from ..findings.labels import confidence_shape, rank_shapes
from ..findings.search import usual_topics
from ..findings.selector import Scope, Topic, offering
from ..pool.points import Pool

Known = dict[Tensor, LabelProbabilities]  # by the identity of a pool's points, as the odds are dear

_FEW = 100
_MOST_PASSES = 2**23  # rows × labels, for a model that is asked about each label in turn
_MOST_CELLS = 2**17
_LOGITS_PER_CALL = 2**20  # fixed, so that the memory budget does not change the draws


def label_topics(density: Density, known: Known, scope: Scope) -> list[Topic]:
    """The usual topics; and for labels, the model's confidence beside each label's share."""
    pool, usual = scope.pool, usual_topics(scope)
    are_labels = pool.dim > 1 and all(column.kind == "label" for column in pool.columns)
    if are_labels and (cells := odds_of_cells(density, pool)):
        confidence = confidence_shape(scope, *cells)
        return [Topic(offering([confidence]), 1 / pool.dim, scope.pool.covariates), *usual]
    try:
        labels = labels_of(density, known, pool)
    except Skip:
        return usual
    confidence = confidence_shape(scope, labels.odds)
    first, *others = usual
    if len(labels.common) > 2:
        more = offering([confidence], rank_shapes(scope, labels, confidence))
    else:  # with two labels, a wrong share would pass for a wrong confidence
        shares = tuple(first.shapes(pool.u[scope.rows, :, 0].T))
        more = offering([replace(confidence, adjust_for=shares)])
    return [first._replace(shapes=offering([], first.shapes, more)), *others]


def labels_of(density: Density, known: Known, pool: Pool | None) -> Labels:
    """The pool with its labels' probabilities, which are kept in `known`. It may raise `Skip`."""
    values = _possible_labels(density)
    if pool is None or values is None or not density.has_density or pool.x.isnan().any():
        raise DoesNotApply("a row is not one label with known probabilities")
    if pool.x not in known:
        parts = []
        for rows in pool.workspace.slices_per_pass(pool.n, 64 * len(values) + 2**14):
            log_p = _log_probabilities(density, values, pool.numbers[rows])
            parts.append(label_probabilities(log_p, _codes(pool.x[rows], values)))
        known[pool.x] = joined(parts)
    names = pool.names if pool.dim > 1 else pool.columns[0].labels
    texts = names or [f"{value:g}" for value in values[:, 0].tolist()]
    return Labels(pool, known[pool.x], texts.__getitem__)


def with_many_classes(density: Density, count: int, seed: int) -> tuple[Tensor, Tensor] | None:
    """The (n, 1 + count, 1) points and their log densities, if each row has a wide `Categorical`.

    Each row's logits are then computed once, and not once for each of its points.
    """
    model = density.model
    if model.context is None or model.dim > 1 or model.traits.has_own_sampler:
        return None
    law = density.distribution(slice(0, 2))
    if type(law) is not Categorical or law.param_shape[-1] <= MANY_CLASSES:
        return None
    size = law.param_shape[-1]
    labels, log_p = [], []
    for index, rows in enumerate(split(model.n, _LOGITS_PER_CALL // size)):
        logits = cast(Categorical, density.distribution(rows)).logits.detach().reshape(-1, size)
        logits = logits.expand(length(rows), -1)
        with seeded(derive(seed, "classes", index), logits.device):
            draws = draws_by_inversion(logits, (count,)).T
        labels.append(torch.cat([density.x[rows].to(draws), draws], 1))
        log_p.append(logits.gather(1, labels[-1]))
    x = like(torch.cat(labels), density.x)
    return x[..., None], like(torch.cat(log_p), x).clamp_min(-1e100)


def odds_of_cells(density: Density, pool: Pool) -> tuple[LabelProbabilities, Tensor] | None:
    """For rows of many labels, such as pixels: the odds of some cells, and the rows of those."""
    rows = torch.arange(0, pool.n, ceil_div(pool.n * pool.dim, _MOST_CELLS), device=pool.x.device)
    law = law_of_cells(density.distribution(pool.numbers[rows]))
    if not isinstance(law, Categorical | Bernoulli):
        return None
    logits = like(law.logits.detach(), pool.x)
    if isinstance(law, Bernoulli):
        logits = torch.stack([torch.zeros_like(logits), logits], -1)
    logits = logits.reshape(-1, pool.dim, logits.shape[-1]).expand(len(rows), -1, -1)
    labels = pool.x[rows].mT
    known = ((labels >= 0) & (labels < logits.shape[2])).all(2)
    log_p, labels = logits[known].log_softmax(1), labels[known].long()
    slices = pool.workspace.slices_in_cache(len(labels), 2**8 * logits.shape[2])
    odds = joined([label_probabilities(log_p[part], labels[part]) for part in slices])
    return odds, rows[known.nonzero()[:, 0]]


def _possible_labels(density: Density) -> Tensor | None:
    """(K, d). A bare density on a few whole numbers does not say if they are labels, so may be."""
    values, lattice = density.labels(), density.model.domain.discrete
    if values is not None or lattice is None or density.x.shape[1] > 1:
        return values
    lower, upper = float(lattice.lower), float(lattice.upper)
    if lattice.is_whole and upper - lower < _FEW and density.distribution(slice(0, 1)) is None:
        values = torch.arange(lower, upper + 1, dtype=density.x.dtype, device=density.x.device)
        return values[:, None]
    return None


def _log_probabilities(density: Density, values: Tensor, rows: Tensor) -> Tensor:
    """(rows, K), normalized, since a density need only be known up to a constant."""
    asked = rows if density.model.context is not None else rows[:1]
    law = density.distribution(asked)
    if isinstance(law, Categorical | OneHotCategorical):  # one pass gives them all
        is_wide = len(values) > MANY_CLASSES  # float32 then halves the time
        log_p = law.logits.detach().reshape(-1, law.logits.shape[-1])
        log_p = moved(log_p, values.device, torch.float32 if is_wide else values.dtype)
        if log_p.shape[1] == len(values):
            return log_p.log_softmax(1).expand(len(rows), -1)
    if len(values) * len(density.x) > _MOST_PASSES and density.model.context is not None:
        raise Skip("there are too many rows and labels to ask the model about each")
    log_p = density.log_prob(values.repeat(len(asked), 1), asked.repeat_interleave(len(values)))
    return log_p.view(len(asked), -1).log_softmax(1).expand(len(rows), -1)


def _codes(x: Tensor, values: Tensor) -> Tensor:
    """Each point's place among the values."""
    if values.shape[1] > 1:
        codes = x.argmax(-1)
    else:
        codes = torch.bucketize(x[..., 0].contiguous(), values[:, 0]).clamp_max(len(values) - 1)
    if (values[codes[:, 0]] != x[:, 0]).any():
        raise Skip("some rows hold a label that the model does not have")
    return codes
