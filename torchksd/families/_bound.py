"""A model on its data, and the checks that it behaves as a density there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.workspace import Workspace, length
from ._evaluator import Evaluator


@dataclass(frozen=True)
class BoundModel:
    """A family with the data that it is tested on, as (n, d) points in ℝᵈ."""

    evaluator: Evaluator
    points: Tensor
    context: Tensor | None
    positions: Tensor  # each row's number in the user's data
    bytes_per_row: int  # what one pass through the model keeps for backward
    probe_scores: Tensor  # of the first rows, evaluated apart from the rest
    support_is_known: bool = True

    def context_at(self, rows: slice) -> Tensor | None:
        return None if self.context is None else self.context[rows]

    def scores(self, rows: slice, workspace: Workspace, *, create_graph: bool = False) -> Tensor:
        """At the family's own parameters."""
        parts = [self.points[:0].detach()]
        for part in workspace.slices_per_pass(length(rows), 3 * self.bytes_per_row, rows.start):
            call = self.evaluator.bound(self.context_at(part))
            parts.append(self.evaluator.score(call, self.points[part], create_graph=create_graph))
        return torch.cat(parts)

    def require_separate_rows(self, scores: Tensor) -> None:
        """`scores` are those of the first rows, or more, evaluated in one batch."""
        alone, together = self.probe_scores, scores[: len(self.probe_scores)].detach()
        if (alone - together).norm(dim=1).median() > 1e-2 * together.norm(dim=1).median():
            raise ValueError(
                "A row's score changes with the other rows in its batch, or from call to call. "
                "Look for a mean over rows, batch statistics, random noise, or (n,) and (n, 1) "
                "tensors that broadcast to (n, n)."
            )


def require_finite_scores(scores: Tensor, positions: Tensor) -> None:
    bad = ~scores.isfinite().all(1)
    if bad.any():
        raise ValueError(
            f"The model's density or score is not finite at row {int(positions[bad][0])} "
            f"({int(bad.sum())} rows in all). Check the parameters, and that the row is inside "
            "the model's support; a wrapper takes a bounded one as support=."
        )


def warn_of_hidden_boundary(model: BoundModel, workspace: Workspace) -> None:
    """A density that ends just past the data, or keeps rising there, has an undeclared support."""
    evaluator, x, context = model.evaluator, model.points.detach(), model.context_at(slice(0, 1))
    if model.support_is_known or evaluator.family._gives_score:
        return
    edges, spread = torch.stack(x.aminmax(dim=0)), x.std(0)
    outward = torch.stack([-spread, spread])
    probes = torch.cat([edges + distance * outward for distance in (0, 0.5, 100)])
    call = evaluator.bound(None if context is None else torch.cat([context] * len(probes)))
    try:
        edge, near, far = call("_log_density", probes).detach().chunk(3)
        suspect = bool(((edge.isfinite() & ~near.isfinite()) | (near > edge) & (far > near)).any())
    except (ValueError, RuntimeError, AssertionError):
        suspect = True
    if suspect:
        workspace.warn(
            "The model's density is not finite just beyond the data, or keeps rising there. If "
            "its support is bounded, the p-value is wrong until you declare it, as in "
            "LogDensity(model, support='positive'). If not, pass support='real'."
        )
