"""The `confidence` check: is a model of labels or tokens as sure as it has reason to be?"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import constraints

from .._check import Check, DoesNotApply, Explain, Skip, Statistic
from .._odds import joined, odds_of
from .._picks import Picks
from .._pool import Pool
from ..findings.labels import Labels, explain_confidence
from ..sources.model.lattice import two_values
from ..sources.model.subject import Subject

_NO_LABELS = DoesNotApply("a row is not one label with known probabilities")
_LOWEST_LOG_P = -20.0  # one wild row must not drown the rest
_MOST_PASSES = 2**23  # rows × labels, for a model that is asked about each label in turn


def check_confidence(pool: Pool, picks: Picks, subject: Subject) -> list[Statistic]:
    values = _possible_values(pool, subject)
    if len(values) * pool.n > _MOST_PASSES:
        raise Skip("there are too many rows and labels to ask the model about each")
    parts = []
    for rows in pool.workspace.slices_per_pass(pool.n, 256 * len(values)):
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


def _possible_values(pool: Pool, subject: Subject) -> Tensor:
    """(K, d): a row for each label."""
    support = subject.model.discrete
    if support is None or not subject.has_density or pool.x.isnan().any():
        raise _NO_LABELS
    if isinstance(support, type(constraints.one_hot)) and len(pool.event_shape) == 1:
        return torch.eye(pool.dim, dtype=pool.x.dtype, device=pool.x.device)
    if pool.dim > 1:
        raise _NO_LABELS
    if pair := two_values(support, subject.model.sample.x[0]):
        return pool.x.new_tensor(pair)[:, None]
    ends = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if not (isinstance(ends[0], int) and isinstance(ends[1], int)):  # a count's is a tensor
        raise _NO_LABELS
    return torch.arange(ends[0], ends[1] + 1, dtype=pool.x.dtype, device=pool.x.device)[:, None]


def _log_probabilities(subject: Subject, values: Tensor, rows: Tensor) -> Tensor:
    """(rows, K), normalized, since a density need only be known up to a constant."""
    asked = rows if subject.model.context is not None else rows[:1]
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
    otherwise=_NO_LABELS,
)
