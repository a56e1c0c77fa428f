"""The `confidence` check: is a model of labels or tokens as sure as it has reason to be?"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Categorical, OneHotCategorical

from ..findings.labels import Labels, explain_confidence
from ..pool.odds import joined, odds_of
from ..pool.picks import Picks
from ..pool.points import Pool
from ..sources.model.subject import Subject
from .check import Check, DoesNotApply, Explain, Skip, Statistic

_NO_LABELS = "a row is not one label with known probabilities"
_LOWEST_LOG_P = -20.0  # one wild row must not drown the rest
_FEW = 100
_MOST_PASSES = 2**23  # rows × labels, for a model that is asked about each label in turn


def check_confidence(pool: Pool, picks: Picks, subject: Subject) -> list[Statistic]:
    values = _labels_of(subject)
    if values is None or not subject.has_density or pool.x.isnan().any():
        raise DoesNotApply(_NO_LABELS)
    parts = []
    for rows in pool.workspace.slices_per_pass(pool.n, 64 * len(values) + 2**14):
        log_p = _log_probabilities(subject, values, pool.numbers[rows])
        parts.append(odds_of(log_p, _codes(pool.x[rows], values)))
    names = pool.names if pool.dim > 1 else pool.columns[0].labels
    texts = names or [f"{value:g}" for value in values[:, 0].tolist()]
    columns = pool.names if pool.dim == 1 else ()
    return statistics(Labels(pool, joined(parts), texts.__getitem__, columns), picks)


def statistics(labels: Labels, picks: Picks, rivals: Sequence[Explain] = ()) -> list[Statistic]:
    """The score test of a temperature, and the largest square over cuts of the tail.

    Either is explained by whichever fault fits best, one of the `rivals` included.
    """
    log_p = labels.odds.log_p.clamp_min(_LOWEST_LOG_P).float()
    score = picks.z_scores(lambda rows: log_p[rows, :, None], 1)[:, 0]
    tails = picks.z_scores(lambda rows: labels.beyond_cuts(rows).float(), len(labels.cuts))
    explain = partial(explain_confidence, labels, rivals)
    return [
        Statistic(score.square(), 1.0, explain),
        Statistic(tails.square().amax(1), 0.5, explain),
    ]


def _labels_of(subject: Subject) -> Tensor | None:
    """(K, d). A bare density on a few whole numbers does not say if they are labels, so may be."""
    values, lattice = subject.labels(), subject.model.domain.discrete
    if values is not None or lattice is None or subject.x.shape[1] > 1:
        return values
    lower, upper = float(lattice.lower), float(lattice.upper)
    if lattice.is_whole and upper - lower < _FEW and subject.distribution(slice(0, 1)) is None:
        return torch.arange(lower, upper + 1, dtype=subject.x.dtype, device=subject.x.device)[
            :, None
        ]
    return None


def _log_probabilities(subject: Subject, values: Tensor, rows: Tensor) -> Tensor:
    """(rows, K), normalized, since a density need only be known up to a constant."""
    asked = rows if subject.model.context is not None else rows[:1]
    law = subject.distribution(asked)
    if isinstance(law, Categorical | OneHotCategorical):  # one pass gives them all
        log_p = law.logits.detach().to(values).reshape(-1, law.logits.shape[-1])
        if log_p.shape[1] == len(values):
            return log_p.log_softmax(1).expand(len(rows), -1)
    if len(values) * len(subject.x) > _MOST_PASSES and subject.model.context is not None:
        raise Skip("there are too many rows and labels to ask the model about each")
    log_p = subject.log_prob(values.repeat(len(asked), 1), asked.repeat_interleave(len(values)))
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


CHECK = Check(
    "confidence",
    "whether the probabilities of the labels are too sure or too cautious",
    (Pool, Picks, Subject),
    check_confidence,
    weight=3.0,
    otherwise=DoesNotApply(_NO_LABELS),
)
