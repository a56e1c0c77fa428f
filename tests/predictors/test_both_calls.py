"""`criticize` and `compare` read a model and its data in the same way."""

import gc
import re

import pandas as pd
import pytest
import torch
from scipy import stats
from support import advised, normal
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning, compare, criticize
from torchksd.baselines import MMDTest
from torchksd.families import Energy, Gaussian, LogDensity, Sampler

CALLS = {
    "criticize": lambda model, x, **options: criticize(model, x, rng=0, n_resamples=199, **options),
    "compare": lambda model, x, **options: compare({"it": model}, x, rng=0, **options),
}
both_calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.mark.parametrize(
    "run",
    [
        lambda x: CompositeKSDTest(Gaussian(1), n_resamples=19)(x),
        lambda x: KSDTest(Gaussian(1), n_resamples=19)(x),
        lambda x: MMDTest(Gaussian(1), n_resamples=19)(x),
        lambda x: criticize(Gaussian(1), x, n_resamples=199),
        lambda x: compare({"low": D.Normal(-0.2, 1.0), "high": D.Normal(0.2, 1.0)}, x),
        lambda x: compare({"own": None}, x, score=lambda model, x: x),
    ],
)
def test_every_entry_point_warns_of_the_same_copies(run):
    with pytest.warns(ReliabilityWarning) as caught:
        run(normal(30).repeat(20))
    assert [each.message._code for each in caught].count("repeated rows") == 1


@both_calls
def test_rows_that_share_a_limit_are_no_copies(call):
    real, limits = normal(300), torch.randint(-8, 8, (300,)).double().sinh() / 1000
    assert not call(D.Normal(0.0, 1.0), real.minimum(limits), censored=real > limits).warnings


@pytest.mark.parametrize("option", ["censored", "weights", "groups"])
@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
def test_a_comparison_says_nothing_of_a_test(option):
    x = normal(200)
    value = {"censored": x > 1, "weights": (2 * x).exp(), "groups": torch.arange(200) % 12}[option]
    result = compare({"law": D.Normal(0.0, 1.0), "fitted": Gaussian(1)}, x, **{option: value})
    assert len(result.notes + result.warnings) > 1
    assert not re.search("fault|misfit|p-value|reject", str(result))


def test_each_column_of_a_classifier_is_read_by_itself():
    chances = torch.rand(200, 2).double()
    bits = D.Bernoulli(chances).sample()
    table = pd.DataFrame({"clicked": bits[:, 0].cpu(), "bought": bits[:, 1].cpu()})
    table["bought"] = table["bought"].map({0.0: "no", 1.0: "yes"})
    law = D.Bernoulli(chances)
    assert CALLS["criticize"](law, table).pvalues == CALLS["criticize"](law, bits).pvalues
    expected = -law.log_prob(bits).sum(1).mean()
    assert CALLS["compare"](law, table).scores["it"].value == pytest.approx(float(expected))


class Unconditional(nn.Module):
    def log_prob(self, x):
        return D.Normal(0.0, 1.0).log_prob(x)

    def sample(self, n):
        return torch.randn(n, 1)


class BuildsALaw(nn.Module):
    def forward(self):
        return D.Normal(0.0, 1.0)


WITHOUT_CONTEXT = {
    "distribution": lambda: D.Normal(0.0, 1.0),
    "family": lambda: Gaussian(1),
    "scipy": stats.norm,
    "log_prob": Unconditional,
    "forward": BuildsALaw,
    "fn": lambda: LogDensity(Unconditional(), lambda module, x: module.log_prob(x)),
    "energy": lambda: Energy(lambda x: x.square() / 2),
    "sampler": lambda: Sampler(lambda n: torch.randn(n)),
    "sampler's fn": lambda: Sampler(Unconditional(), lambda module, n: module.sample(n)),
}


@pytest.mark.parametrize("name", WITHOUT_CONTEXT)
def test_a_model_that_takes_no_context_is_run_without_it(name):
    make, x, unrelated = WITHOUT_CONTEXT[name], normal(200), normal(200, seed=1)
    alone, beside = (CALLS["compare"](make(), x, context=c) for c in (None, unrelated))
    assert beside.scores["it"].value == pytest.approx(alone.scores["it"].value, 0.05)
    assert CALLS["criticize"](make(), x, context=unrelated).pvalues["context"] > 0.01
    related = CALLS["criticize"](make(), x, context=x + 2 * unrelated)
    assert related.pvalues["context"] <= 0.05


class Broken(Unconditional):
    def log_prob(self, x, context=None):
        return super().log_prob(x) if context is None else super().log_prob(x, context)


@both_calls
def test_a_models_own_error_is_not_taken_for_a_refusal_of_the_context(call):
    with pytest.raises(TypeError, match="positional argument"):
        call(Broken(), normal(50), context=normal(50, seed=1))


@both_calls
@pytest.mark.parametrize("cells", ["independent", "joint"])
def test_the_effective_rows_are_given_beside_a_mask(call, cells):
    means, weights = normal(400, 2), 1 + torch.rand(400).double()
    law = D.Normal(means, 1.0)
    law = law if cells == "independent" else D.MultivariateNormal(means, torch.eye(2).double())
    mask = torch.stack([torch.ones(400), torch.arange(400) % 2], 1) > 0
    result = call(law, means + normal(400, 2, seed=1), mask=mask, weights=weights)
    worth = f"{float(weights.sum() ** 2 / weights.square().sum()):.0f}"
    assert sum(worth in note for note in result.notes) == 1


@both_calls
def test_draws_depend_on_the_seed_alone(call):
    sizes = []

    def draw(n):
        sizes[-1].append(n)
        for _ in range(5):  # a flow's transforms refer to each other in the same way
            cycle = [torch.zeros(n, 200)]
            cycle.append(cycle)
        return torch.randn(n, 2)

    usual, found = gc.get_threshold(), []
    try:
        for threshold, max_memory in [(5, "512MiB"), (10**6, "512MiB"), (700, "1MiB")]:
            gc.set_threshold(threshold)
            sizes.append([])
            result = call(Sampler(draw), normal(2000, 2), max_memory=max_memory)
            found.append(str(result))
    finally:
        gc.set_threshold(*usual)
    assert sizes[0] == sizes[1] == sizes[2] and max(sizes[0]) > 1000
    assert found[0] == found[1] == found[2]


@both_calls
def test_sorted_rows_are_no_chain(call):
    assert not call(D.Normal(0.0, 1.0), normal(400).sort().values).warnings
    with advised("dependence"):
        call(D.Normal(0.0, 1.0), normal(409).unfold(0, 10, 1).sum(1) / 10**0.5)


@both_calls
def test_labels_that_are_far_apart_repeat_by_nature(call):
    law = D.Categorical((torch.arange(1000) % 20 == 0).float())
    assert not call(law, law.sample((500,))).warnings
