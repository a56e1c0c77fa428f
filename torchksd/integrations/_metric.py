"""`KSDTest` as a torchmetrics metric."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torchmetrics import Metric

from .._data.sample import Sample
from .._ksd.result import TestResult
from .._model.suitability import FEWEST_ROWS
from .._runtime.devices import dtype_on, moved, working_device
from .._runtime.modules import cast, plain_autograd
from .._runtime.objects import device_of
from .._runtime.processes import Processes
from .._runtime.seeds import draw_seed
from ..composite import (
    KSDTest,
    conclude,
    fit_sample,
    fixed_fit,
    model_step,
    plan_of,
    require_affordable,
)

_ROW_STATES = ("points", "scores", "contexts", "omitted", "chain_starts")
_OUTPUTS = ("statistic", "pvalue")
# The options that any `Metric` takes.
_OF_SYNCING = {"dist_sync_fn", "dist_sync_on_step", "distributed_available_fn", "sync_on_compute"}
_OF_A_METRIC = _OF_SYNCING | {"compute_on_cpu", "compute_with_cache"}


class KSDMetric(Metric):
    """One `KSDTest` on all the rows passed to `update`, from every batch and every rank.

    The statistic pairs rows across batches, so it is not the mean of the batches' statistics.
    `update` scores a batch with the model as it is then; `compute` returns the "statistic" and
    the "pvalue", and leaves the whole `TestResult` in `result`. Calling the metric keeps the
    batch and also tests it alone, which gives NaN if it is too small.

    KSD statistics of different models cannot be compared, and two checkpoints are different
    models: the statistic scales with the model's own score, so it may grow as the model improves.
    Choose by a proper score, as `compare` gives.

    Args:
        model: as for `KSDTest`. It is not registered as a submodule. A deep copy of what holds
            both the model and the metric tests the copied model.
        rng: the seed of every `compute`, so that torch's global stream is left alone.
        process_group: the ranks to gather from; None is all of them.
        **options: those of any `Metric`, such as `sync_on_compute`; the rest are passed to
            `KSDTest`. With `resolution`, the rows are spread over their cells
            and scored in `compute`, by the model as it is then. With `chains`, each `update`
            brings whole chains.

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
    chain_starts: Any
    owners: Any
    _forward_cache: Any

    def __init__(
        self, model: Any, *, rng: int = 0, process_group: Any = None, **options: Any
    ) -> None:
        own = {name: options.pop(name) for name in _OF_A_METRIC & options.keys()}
        super().__init__(**{"process_group": process_group, "dist_sync_fn": _gather} | own)
        self._held = _Held(KSDTest(model, **options))
        self.rng = draw_seed(rng)
        for name in (*_ROW_STATES, "owners"):
            self.add_state(name, default=[], dist_reduce_fx="cat")

    @property
    def result(self) -> TestResult | None:
        """The latest test's whole result."""
        return self._held.result

    def update(self, x: Any, context: Any = None) -> None:
        plan = plan_of(self._held.test)
        with plain_autograd():
            sample = plan.read(x, context)
            home = sample.home  # where torchmetrics keeps a state, and may move it to
            if not self.owners:
                # A MetricCollection shares the state of metrics that agree after one batch, as a
                # model and its moving average do. This state is never equal.
                self.owners.append(torch.tensor(list(id(self).to_bytes(8)), device=home).float())
            self.omitted.append(torch.full((1,), sample.n_omitted, device=home))
            if not len(sample):
                return
            scores = sample.x.new_zeros(1)  # on a grid, they wait for all the rows
            if plan.resolution is None:
                scores = fixed_fit(model_step(plan, sample, plan.workspace(sample))).scores
        # In the dtype that they came in, so that a warning can name one of low precision.
        given = sample.given_dtype
        dtype = given if given is not None and given.is_floating_point else torch.float64
        self.points.append(moved(sample.x, home, dtype_on(home, dtype), copy=True))
        # The scores' dtype records the data's, which sets that of the test.
        self.scores.append(sample.returned(scores))
        if sample.chain_starts is not None:
            self.chain_starts.append(sample.chain_starts.to(home))
        if sample.context is not None:
            self.contexts.append(cast(sample.context, home, dtype_on(home, torch.float64)).clone())

    def forward(self, x: Any, context: Any = None) -> dict[str, Tensor]:
        # torchmetrics' own sets the earlier rows aside, and loses them if this batch's test fails.
        starts = {name: len(getattr(self, name)) for name in _ROW_STATES}
        self.update(x, context)
        batch = {name: getattr(self, name)[start:] for name, start in starts.items()}
        if self.dist_sync_on_step and self.distributed_available_fn():
            processes = Processes(self.process_group or dist.group.WORLD, self.device)
            shards = processes.exchange(batch, self.omitted[-1].device)
            batch = {name: [part for shard in shards for part in shard[name]] for name in batch}
        if sum(map(len, batch["points"])) >= FEWEST_ROWS:
            values = self._test(*batch.values())
        else:
            values = {name: _as_output(math.nan, self.omitted[-1].device) for name in _OUTPUTS}
        self._forward_cache = values
        return values

    def compute(self) -> dict[str, Tensor]:
        return self._test(*(getattr(self, name) for name in _ROW_STATES))

    def reset(self) -> None:
        super().reset()
        self._held.result = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "owners" not in state:  # saved by 0.1.0
            self._held.result = vars(self).pop("result")
            for name in ("chain_starts", "owners"):
                self.add_state(name, default=[], dist_reduce_fx="cat")

    def _test(self, *states: list[Tensor] | Tensor) -> dict[str, Tensor]:
        plan = plan_of(self._held.test)
        with plain_autograd():
            joined = list(map(_join, states))
            home = device_of(joined)
            x, scores, contexts, omitted, chain_starts = (
                None if part is None else part.to(working_device(home)) for part in joined
            )
            if x is None or scores is None or omitted is None:
                raise ValueError("KSDMetric has no rows: call update(x) before compute().")
            kept = torch.arange(len(x) + int(omitted.sum()), device=x.device) < len(x)
            sample = Sample(
                x.double(),
                None if contexts is None else cast(contexts, x.device, torch.float64),
                scores.dtype,
                kept=kept,
                chain_starts=chain_starts,
                given_dtype=x.dtype,
                given_device=None if x.device == home else home,
            )
            require_affordable(plan, sample)
            known = scores.double() if plan.resolution is None else None
            fit = fit_sample(plan, sample, plan.workspace(sample), self.rng, scores=known)
            self._held.result = conclude(plan, fit, self.rng).result
        return {name: _as_output(getattr(self.result, name), home) for name in _OUTPUTS}


class _Held:
    """Keeps the model out of the metric's `state_dict`, and out of a copy of the metric alone."""

    result: TestResult | None = None  # which refers to the model too
    _copies: dict[int, Any] | None = None

    def __init__(self, test: KSDTest) -> None:
        self._test = test

    @property
    def test(self) -> KSDTest:
        if self._copies is not None:
            self._test = _following(self._test, dict(self._copies))
            self._copies = None
        return self._test

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Held":
        # Whether the model is copied too is known only when the whole copy has ended.
        duplicate = _Held(self.test)
        duplicate.result = self.result
        duplicate._copies = memo
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        return {"test": self.test, "result": self.result}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._test = state["test"]
        self.result = state.get("result")


def _following(value: Any, copies: dict[int, Any]) -> Any:
    """`value`, with each part that a finished deep copy duplicated replaced by its duplicate.

    `copies` is that deep copy's memo. All else is shared, so with no such part this is `value`.
    """
    if id(value) not in copies:
        copies[id(value)] = value  # ends a cycle
        parts, rebuild = _taken_apart(value)
        copies.setdefault(id(copies), []).append(parts)  # a freed object's id could be used again
        new = [_following(part, copies) for part in parts]
        if list(map(id, new)) != list(map(id, parts)):
            copies[id(value)] = rebuild(new)
    return copies[id(value)]


def _taken_apart(value: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The parts of `value` that may lead to a model, and what builds its like from other parts."""
    if isinstance(value, dict):
        return list(value.values()), lambda new: type(value)(zip(value, new, strict=True))
    if type(value) in (list, tuple):
        return list(value), type(value)
    if isinstance(value, MethodType):
        return [value.__self__], lambda new: MethodType(value.__func__, new[0])
    if isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
        return parts, lambda new: partial(new[0], *new[1], **new[2])
    if isinstance(value, CellType):
        with suppress(ValueError):  # it has no value yet
            return [value.cell_contents], lambda new: CellType(new[0])
    if isinstance(value, FunctionType):
        parts = [value.__defaults__, value.__closure__, value.__kwdefaults__]
        return parts, lambda new: _function_like(value, *new)
    is_ours = type(value).__module__.startswith("torchksd.") and hasattr(value, "__dict__")
    if is_ours or isinstance(value, nn.Module | Distribution | Transform):
        return [dict(vars(value))], lambda new: _object_like(value, *new)
    return [], list


def _function_like(old: FunctionType, defaults: Any, closure: Any, keywords: Any) -> FunctionType:
    function = FunctionType(old.__code__, old.__globals__, old.__name__, defaults, closure)
    function.__kwdefaults__ = keywords
    return function


def _object_like(old: Any, attributes: dict[str, Any]) -> Any:
    duplicate = object.__new__(type(old))
    vars(duplicate).update(attributes)
    return duplicate


def _as_output(value: float, device: torch.device) -> Tensor:
    return torch.tensor(value, dtype=dtype_on(device, torch.float64), device=device)


def _join(state: list[Tensor] | Tensor) -> Tensor | None:
    parts = [part for part in ([state] if isinstance(state, Tensor) else state) if part.numel()]
    return torch.cat(parts) if parts else None


def _gather(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """The default gather needs the same number of axes on every rank, and an empty one has one."""
    parts = Processes(group or dist.group.WORLD, tensor).gather(lambda: tensor, tensor.device)
    return [part for part in parts if part.numel()] or [tensor]
