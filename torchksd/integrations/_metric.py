"""`KSDTest` as a torchmetrics metric."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from .._base.modules import plain_autograd
from .._base.random import draw_seed
from .._base.sample import Sample
from ..gof import KSDTest, TestResult
from ..gof._driver import fit_step, fixed_fit, model_step, require_affordable, stein_step
from ..gof._stein_test import plan_of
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
        plan = plan_of(self._held.test)
        with plain_autograd():
            sample = plan.read(x, context)
            self.omitted.append(torch.full((1,), sample.n_omitted, device=sample.x.device))
            if not len(sample):
                return
            fit = fixed_fit(model_step(plan, sample, plan.workspace(sample)))
        self.points.append(sample.x.clone())
        # The scores' dtype records the data's, which sets that of the test.
        self.scores.append(fit.scores.to(sample.dtype))
        if sample.context is not None:
            self.contexts.append(sample.context.clone())

    def compute(self) -> dict[str, Tensor]:
        plan = plan_of(self._held.test)
        with plain_autograd():
            x, scores, contexts, omitted = map(
                _join, (self.points, self.scores, self.contexts, self.omitted)
            )
            if x is None or scores is None or omitted is None:
                raise ValueError("KSDMetric has no rows: call update(x) before compute().")
            kept = torch.arange(len(x) + int(omitted.sum()), device=x.device) < len(x)
            sample = Sample(x, contexts, scores.dtype, kept=kept)
            require_affordable(plan, sample)
            fit = fit_step(plan, sample, plan.workspace(sample), self.rng, scores=scores.double())
            self.result = stein_step(plan, fit, self.rng).result
        names = ("statistic", "pvalue")
        return {name: x.new_tensor(getattr(self.result, name)) for name in names}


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
