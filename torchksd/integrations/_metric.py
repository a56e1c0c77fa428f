"""`KSDTest` as a torchmetrics metric."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from .._base.modules import plain_autograd
from .._base.random import draw_seed
from .._base.sample import Sample
from .._base.tables import flatten_rows
from ..families._binding import bind
from ..families._bound import require_finite_scores, warn_of_hidden_boundary
from ..gof import KSDTest, TestResult
from ..stein._ranks import Ranks


class KSDMetric(Metric):
    """One `KSDTest` on all the rows passed to `update`, from every batch and every rank.

    The statistic pairs rows across batches, so it is not the mean of the batches' statistics.
    `update` scores a batch with the model as it is then; `compute` returns the "statistic" and
    the "pvalue", and leaves the whole `TestResult` in `result`.

    Args:
        model: as for `KSDTest`. It is not registered as a submodule.
        rng: the seed of every `compute`, so that torch's global stream is left alone.
        process_group: the ranks to gather from; None is all of them.
        **options: passed to `KSDTest`.

    >>> metric = KSDMetric(torch.distributions.Normal(0.0, 1.0))
    >>> for batch in 1 + torch.randn(4, 50, generator=torch.Generator().manual_seed(0)):
    ...     metric.update(batch)
    >>> bool(metric.compute()["pvalue"] < 0.01)
    True
    """

    is_differentiable = False
    full_state_update = False
    points: Any
    scores: Any
    contexts: Any
    omitted: Any

    def __init__(
        self, model: Any, *, rng: int = 0, process_group: Any = None, **options: Any
    ) -> None:
        super().__init__(process_group=process_group, dist_sync_fn=_gather)
        self._held, self.rng = _Held(KSDTest(model, **options)), draw_seed(rng)
        self.result: TestResult | None = None
        for name in ("points", "scores", "contexts", "omitted"):
            self.add_state(name, default=[], dist_reduce_fx="cat")

    def update(self, x: Any, context: Any = None) -> None:
        test = self._held.test
        with plain_autograd():
            sample = test._read(x, context)
            self.omitted.append(torch.full((1,), sample.n_omitted, device=sample.x.device))
            if not len(sample):
                return
            bound, workspace = bind(test.family, sample), test._workspace(sample)
            scores = bound.scores(slice(0, len(sample)), workspace)
            require_finite_scores(scores, bound.positions)
            bound.require_separate_rows(scores)
            if not self.points and len(sample) > 1:
                warn_of_hidden_boundary(bound, workspace)
        # The scores' dtype records the data's, which sets that of the test.
        self.points.append(bound.points.clone())
        self.scores.append(scores.to(sample.dtype))
        if sample.context is not None:
            self.contexts.append(flatten_rows(sample.context).double().clone())

    def compute(self) -> dict[str, Tensor]:
        test, ranks = self._held.test, Ranks()
        with plain_autograd():
            points, scores, contexts, omitted = map(
                _join, (self.points, self.scores, self.contexts, self.omitted)
            )
            if points is None or scores is None or omitted is None:
                raise ValueError("KSDMetric has no rows: call update(x) before compute().")
            test._require_tractable(len(points))
            kept = torch.arange(len(points) + int(omitted.sum()), device=points.device) < len(
                points
            )
            sample = Sample(points, contexts, scores.dtype, kept=kept)
            workspace = test._workspace(sample)
            _, self.result = test._finish(
                lambda: test._scheme(sample, points, scores.double(), self.rng, None, workspace),
                sample,
                ranks,
                workspace,
            )
        names = ("statistic", "pvalue")
        return {name: points.new_tensor(getattr(self.result, name)) for name in names}


class _Held:
    """Keeps the model out of the metric's `state_dict`, and shared with its clones."""

    def __init__(self, test: KSDTest) -> None:
        self.test = test

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Held":
        return self


def _join(state: list[Tensor] | Tensor) -> Tensor | None:
    parts = [part for part in ([state] if isinstance(state, Tensor) else state) if part.numel()]
    return torch.cat(parts) if parts else None


def _gather(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """The default gather needs the same number of axes on every rank, and an empty one has one."""
    parts = Ranks(group or dist.group.WORLD).gather(lambda: tensor, tensor.device)
    return [part for part in parts if part.numel()] or [tensor]
