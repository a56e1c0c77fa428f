"""What a GPU does otherwise than the CPU, imitated on the CPU."""

import ast
import itertools
import math
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from support import ROOT, Location, normal, tiny
from torch import nn
from torch.overrides import TorchFunctionMode

from torchksd import CompositeKSDTest, KSDTest, Monitor, compare, criticize
from torchksd.families import Denoiser, Energy, Ensemble, Generated, Sampler, Score

pytestmark = tiny


class Tf32Convolution(nn.Conv1d):
    """cuDNN's, which by default rounds to 11 bits. A ReLU after it turns that into jumps."""

    def forward(self, x):
        values = super().forward(x)
        if not torch.backends.cudnn.enabled:
            return values
        return values * (1 + 0.05 * torch.arange(values[0].numel()).cos().view_as(values[0]))


@pytest.mark.parametrize("is_score", [False, True])
def test_tf32_is_not_taken_for_rows_that_affect_each_other(is_score):
    layers = nn.Unflatten(1, (1, 8)), Tf32Convolution(1, 4, 3), nn.ReLU(), nn.Flatten()
    net = nn.Sequential(*layers, nn.Linear(24, 8 if is_score else 1))
    wrap, x = Score if is_score else Energy, normal(100, 8).float()
    assert 0 < KSDTest(wrap(net))(x, rng=0).pvalue <= 1
    with pytest.raises(ValueError, match="other rows"):
        KSDTest(wrap(net, lambda net, x: net(x / x.std() ** 9)))(x, rng=0)


class SignedNansFirst(TorchFunctionMode):
    """CUDA sorts by bits, so a NaN whose sign is set comes before every number."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name not in ("sort", "argsort", "nanquantile") or not args[0].is_floating_point():
            return func(*args, **kwargs)
        values, rest = args[0], args[1:]
        keys = values.masked_fill(values.isnan() & values.signbit(), -math.inf)
        if name != "sort":
            return func(keys, *rest, **kwargs)
        order = func(keys, *rest, **kwargs).indices
        axis = kwargs.get("dim", rest[0] if rest else -1)
        return torch.return_types.sort((values.gather(axis, order), order))


@pytest.mark.parametrize("wrap", [Generated, Ensemble, Sampler])
def test_a_nan_is_missing_whatever_its_sign(wrap, monkeypatch):
    def with_holes(values, nan):
        return values.where(values.roll(1, -1) < 1, nan)

    def results(nan):
        x, draws = with_holes(1.3 * normal(200, 3), nan), with_holes(normal(8, 200, 3, seed=1), nan)
        given = {Generated: draws.flatten(0, 1), Ensemble: draws}
        model = wrap(given.get(wrap, lambda n: with_holes(torch.randn(n, 3), nan)))
        options = {"nan_policy": "keep", "rng": 0}
        report = criticize(model, x, context=None if wrap is Generated else x.roll(1, 0), **options)
        return report.pvalues, str(report), compare({"it": model}, x, **options).scores

    # On the CPU, NumPy does the largest sort.
    monkeypatch.setattr(
        "numpy.argsort",
        lambda a, real=np.argsort: (
            torch.from_numpy(a).argsort(-1).numpy() if getattr(a, "ndim", 0) == 2 else real(a)
        ),
    )
    expected = results(math.nan)
    with SignedNansFirst():
        assert torch.tensor([0.0, -math.nan]).sort().values[0].isnan()
        assert results(-math.nan) == expected


class RunsOut(Location):
    """It runs out of memory once, at its `call`th call."""

    def __init__(self, call):
        super().__init__(2)
        self.due = lambda count=itertools.count(): next(count) == call  # noqa: B008

    def log_prob(self, x):
        if self.due():
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
        return super().log_prob(x)


CALLS = {
    "fixed": lambda model, x: KSDTest(model, n_resamples=19)(x, rng=0),
    "composite": lambda model, x: CompositeKSDTest(model, n_resamples=19)(x, rng=0),
    "criticize": lambda model, x: criticize(model, x, rng=0, checks=["stein", "outliers"]),
    "compare": lambda model, x: compare({"it": Energy(model, lambda m, x: -m.log_prob(x))}, x),
    "monitor": lambda model, x: Monitor(x)(model),
    "denoiser": lambda model, x: criticize(
        Denoiser(model, lambda m, x, t: m.log_prob(x), schedule="sigma", times=(1.0, 9.0)), x, rng=0
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_running_out_of_memory_is_raised_with_its_remedy(name):
    x, counted = 1 + normal(120, 2), RunsOut(-1)
    CALLS[name](counted, x)
    total = next(counted.due.__defaults__[0])
    for call in sorted({*range(total)[:8], *range(total)[-8:]}):
        with pytest.raises(torch.OutOfMemoryError, match="max_memory"):
            CALLS[name](RunsOut(call), x)


def test_no_handler_takes_running_out_of_memory_for_an_answer():
    """Each that catches a `RuntimeError` around a model raises it, or else looks for that one."""
    wide = {"RuntimeError", "Exception", "INPUT_ERRORS", "_FAILED_TRIAL"}
    folders = (
        "_model",
        "_predictors",
        "_comparison",
        "_ksd",
        "_monitoring",
        "estimators",
        "families",
    )
    paths = [path for folder in folders for path in (ROOT / "torchksd" / folder).rglob("*.py")]
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ExceptHandler) and wide & _names(node.type):
                ends_by_raising = isinstance(node.body[-1], ast.Raise) and node.body[-1].exc is None
                assert ends_by_raising or "raise_if_out_of_memory" in _names(node), (
                    path,
                    node.lineno,
                )
            if isinstance(node, ast.Call) and "suppress" in _names(node.func):
                assert not wide & _names(node), (path, node.lineno)


def _names(node):
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def test_a_rank_that_fails_first_sends_through_its_own_gpu(monkeypatch):
    used = []
    monkeypatch.setattr(torch.cuda, "device", lambda gpu: used.append(gpu) or nullcontext())
    for name, value in ("get_rank", 1), ("get_world_size", 2), ("all_gather_object", None):
        monkeypatch.setattr(dist, name, lambda *_, value=value, **__: value)
    own = torch.device("cuda", 1)
    monkeypatch.setattr("torchksd._runtime.processes.device_of", lambda each: own)
    test = KSDTest(Location(2))
    test.process_group = SimpleNamespace()
    with pytest.raises(ValueError, match="NaN"):
        test(normal(20, 2) * math.nan)
    assert used == [own]
