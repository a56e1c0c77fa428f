"""Separate clusters, whose weights neither a score nor a chain that stays put can check."""

import torch
from torch import Tensor

from .._base import Advice
from .._model import Model, find_clusters

MODE_WEIGHTS = "mode weights"
_FEWEST_ROWS = 3  # fewer are outliers, and no cluster
_LEAST_MIXING = 0.25  # of the crossings that independent draws would make


def unseen_mode_weights(model: Model, theta: Tensor, scores: Tensor) -> Advice | None:
    """For a test that has only the model's scores."""
    clusters = find_clusters(model, theta, scores)
    if clusters is None:
        return None
    labels = clusters.of(model.points)
    if (labels.bincount() >= _FEWEST_ROWS).sum() < 2:
        return None
    remedy = "Use criticize(model, x), which looks at the density's values too"
    if not model.traits.has_density:
        remedy = "Use criticize with the model's Energy, or with sample= in its wrapper"
    return _unchecked(labels, "A score is the same whatever their weights", remedy)


def seldom_crossed(clusters: Tensor) -> Advice | None:
    """From the (n, 1 + count) clusters of each row and of its companions from a chain."""
    labels, visited = clusters[:, :1], clusters[:, 1:]
    sizes = labels[:, 0].bincount()
    crossings = torch.stack(
        [((labels == c) != (visited == c)).sum() / visited.shape[1] for c in range(len(sizes))]
    )
    is_cut_off = crossings < _LEAST_MIXING * 2 * sizes * (1 - sizes / len(labels))
    if not (is_cut_off & (sizes >= _FEWEST_ROWS) & (sizes <= len(labels) - _FEWEST_ROWS)).any():
        return None
    reason = "The chains that stand in for a sampler seldom jumped between them"
    return _unchecked(labels[:, 0], reason, "Pass sample= to the model's wrapper")


def _unchecked(labels: Tensor, reason: str, remedy: str) -> Advice:
    sizes = [size for size in labels.bincount().sort(descending=True).values.tolist() if size]
    return Advice(
        MODE_WEIGHTS,
        f"The rows fall into {len(sizes)} clusters (of {', '.join(map(str, sizes))} rows) with "
        f"little of the model's density between them. {reason}, so those weights went unchecked, "
        f"and the model may have them far wrong. {remedy}.",
    )
