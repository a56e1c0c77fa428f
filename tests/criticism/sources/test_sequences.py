"""`Autoregressive`, from logits and distributions: the level, the findings and the refusals."""

import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import keeps_level
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchksd import ReliabilityWarning, criticize
from torchksd._data.checks import GRID
from torchksd.families import Autoregressive


def check(laws, x, **options):
    return criticize(Autoregressive(laws), x, **{"rng": 0, "n_resamples": 299} | options)


def first(laws, x, **options):
    return check(laws, x, **options).findings[0]


def warned(laws, x):
    with pytest.warns(ReliabilityWarning):
        return check(laws, x)


def before(x, lag=1):
    return nn.functional.pad(x[:, :-lag], (lag, 0))


def draw(logits):
    return D.Categorical(logits=logits).sample()


def top_k(logits, k):
    return logits.masked_fill(logits < logits.topk(k).values[..., -1:], -math.inf)


def top_p(logits, p):
    ordered, order = logits.softmax(-1).sort(descending=True)
    beyond = ordered.cumsum(-1) - ordered >= p
    return logits.masked_fill(beyond.scatter(-1, order, beyond), -math.inf)


def autoregression(n, length, weights):
    x = torch.randn(n, length)
    for t in range(length):
        x[:, t] += sum(weight * x[:, t - lag] for lag, weight in weights.items() if t >= lag)
    return x


def garch(n, length):
    x, variance = torch.zeros(n, length), torch.ones(n, length + 1)
    for t in range(length):
        x[:, t] = variance[:, t].sqrt() * torch.randn(n)
        variance[:, t + 1] = 0.1 + 0.2 * x[:, t] ** 2 + 0.7 * variance[:, t]
    return x, variance[:, :-1].sqrt()


@pytest.fixture
def logits():
    return 2 * torch.randn(20, 75, 300) + 1.5 * torch.randn(300)


class Chain(nn.Module):
    """A Markov chain over 12 tokens, which starts after token 0."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(12, 12)

    def forward(self, x):
        return 2 * self.table(before(x))

    def sample(self, n, length):
        x = torch.zeros(n, length + 1, dtype=torch.long)
        for t in range(length):
            x[:, t + 1] = draw(2 * self.table(x[:, t]))
        return x[:, 1:]


@pytest.mark.simulation
@pytest.mark.parametrize("kind", ["chain", "garch"])
def test_a_true_model_keeps_the_level(kind):
    def rejects(seed):
        if kind == "chain":
            model = Chain()
            x = model.sample(10, 20)
        else:
            x, spread = garch(2, 100)
            model = D.Normal(0.0, spread)
        return check(model, x, n_resamples=99, rng=seed).reject

    assert keeps_level(rejects)


def test_the_temperature_is_stated(logits):
    x = draw(logits / 0.85)
    finding = first(logits, x)
    assert (finding.check, finding.kind) == ("confidence", "confidence")
    assert finding.remedy["temperature"] == pytest.approx(0.85, abs=0.04)
    assert finding.observed == pytest.approx(
        -float(D.Categorical(logits=logits).log_prob(x).mean())
    )


def test_a_strong_temperature_comes_before_the_junk_that_it_causes(logits):
    finding = first(logits, draw(logits / 2))
    assert finding.kind == "confidence" and finding.remedy["temperature"] > 1


@pytest.mark.slow
@pytest.mark.parametrize(("cut", "value"), [(top_k, 50), (top_p, 0.97), (top_k, 1)])
def test_a_cut_tail_is_named_with_its_value(logits, cut, value):
    logits = logits * torch.linspace(0.5, 1.5, 75)[:, None]
    kept = cut(logits, value)
    finding = first(logits, draw(kept))
    assert finding.kind == "decoder" and finding.observed == pytest.approx(value, abs=0.005)
    assert finding.remedy == {cut.__name__: finding.observed}


def test_a_temperature_within_a_cut_is_found_too(logits):
    faults = check(logits, draw(top_k(logits / 0.7, 10))).faults
    assert faults[0].remedy == pytest.approx({"top_k": 10, "temperature": 0.7}, abs=0.07)


def test_a_repetition_penalty_is_named_and_recounted(logits):
    x, seen = torch.zeros(20, 75, dtype=torch.long), torch.zeros(20, 300)
    expected = 0.0
    for t in range(75):
        x[:, t] = draw(logits[:, t] - seen)
        expected += float((logits[:, t].softmax(1) * seen).sum()) / x.numel()
        seen[range(20), x[:, t]] = 1.0
    finding = first(logits, x)
    assert finding.kind == "repetition" and finding.observed < finding.expected
    assert finding.observed == pytest.approx(1 - float(seen.sum()) / x.numel())
    assert finding.expected == pytest.approx(expected, abs=0.01)


def test_a_banned_token_is_named(logits):
    token = int(logits.softmax(-1).sum((0, 1)).argmax())
    x = draw(logits.index_fill(2, torch.tensor([token]), -math.inf))
    finding = first(logits, x)
    assert f"token {token}" in finding.text and finding.observed == 0
    assert finding.expected == pytest.approx(float(logits.softmax(-1)[..., token].mean()), abs=0.01)


def test_junk_names_its_sequences(logits):
    x = draw(logits)
    x[[4, 11], 30:36] = logits[[4, 11], 30:36].argmin(-1)
    finding = first(logits, x)
    assert set(finding.rows[:2]) == {4, 11}


@pytest.mark.slow
@pytest.mark.parametrize("form", [-math.inf, -1e9, "probs"])
def test_an_impossible_token_is_a_finding(logits, form):
    x = draw(logits)
    logits[7, 3, x[7, 3]] = -math.inf if form == "probs" else form
    report = check(D.Categorical(logits.softmax(-1)) if form == "probs" else logits, x)
    finding = report.findings[0]
    assert report.pvalue < 1e-12 and finding.rows == (7,)
    assert "step 3 of sequence 7" in finding.text and (finding.observed, finding.expected) == (1, 0)


def test_a_fault_at_late_positions_is_placed(logits):
    x = draw(logits)
    x[:, 57:] = draw(logits[:, 57:] / 1.6)
    finding = first(logits, x)
    assert finding.where == {"position": (56, math.inf)}
    assert finding.remedy["temperature"] == pytest.approx(1.6, abs=0.2)
    losses = -D.Categorical(logits=logits).log_prob(x)
    assert finding.observed == pytest.approx(float(losses[:, 57:].mean()), rel=1e-4)


@settings(max_examples=5)
@given(st.integers(2, 40), st.sampled_from([-0.3, 0.3]))
def test_a_missed_lag_is_named(lag, weight):
    torch.manual_seed(lag)
    x = autoregression(5, 200, {1: 0.4, lag: weight})
    errors = x - 0.4 * before(x)
    finding = first(D.Normal(0.4 * before(x), errors.std()), x)
    assert finding.kind == "lag" and f"lag of {lag}:" in finding.text
    pairs = torch.stack([errors[:, lag:].flatten(), errors[:, :-lag].flatten()])
    assert finding.observed == pytest.approx(float(pairs.corrcoef()[0, 1]), abs=0.02)


def test_the_separation_sees_a_model_that_ignores_the_past():
    x = autoregression(5, 200, {1: 0.8})
    assert check(D.Normal(0 * x, x.std()), x).separation > 0.65
    assert check(D.Normal(0.8 * before(x), 1.0), x).separation < 0.55


def test_a_spread_that_follows_earlier_errors_is_named():
    x, _ = garch(10, 200)
    report = check(D.StudentT(6.0, 0 * x, 0.8), x)
    finding = report.findings[0]
    assert (
        finding.kind == "scale" and len(finding.where) == 1 and finding.observed > finding.expected
    )
    assert pickle.loads(pickle.dumps(report)).plot().axes


@pytest.mark.parametrize(
    "law",
    [
        lambda m: D.Poisson(m),
        lambda m: D.Binomial(m.mul(5).ceil(), 0.3),
        lambda m: D.Bernoulli(m / 3),
        lambda m: D.Uniform(m, 2 * m),
        lambda m: D.Cauchy(m, 1.0),
        lambda m: D.OneHotCategorical(torch.stack([m, 1 / m, m * m], -1)),
        lambda m: D.Dirichlet(torch.stack([m, 1 / m, m * m], -1)),
        lambda m: D.Normal(m[..., None], torch.ones(3)),
        lambda m: D.MultivariateNormal(m[..., None].expand(-1, -1, 2), torch.eye(2) + 0.5),
        lambda m: D.TransformedDistribution(D.Normal(m, 1.0), D.ExpTransform()),
        lambda m: D.MixtureSameFamily(
            D.Categorical(torch.ones(*m.shape, 2)), D.Normal(torch.stack([m, -m], -1), 0.3)
        ),
    ],
)
def test_each_kind_of_law_passes_its_own_draws_and_fails_others(law):
    m = 0.5 + torch.rand(6, 80)
    assert check(law(m), law(m).sample()).pvalue > 0.005
    assert check(law(m), law(1.9 * m).sample()).pvalue < 0.005


def test_excess_zeros_are_the_first_finding():
    law = D.Poisson(0.1 + 5 * torch.rand(10, 100))
    x = law.sample() * (torch.rand(10, 100) > 0.2)
    finding = first(law, x)
    assert finding.check == "values"
    assert finding.observed == pytest.approx(float((x == 0).double().mean()))


def test_a_far_step_and_an_impossible_one_are_named():
    law = D.Exponential(torch.ones(5, 40))
    for value in (60.0, -1.0):
        x = law.sample()
        x[2, 9] = value
        finding = first(law, x)
        assert finding.rows == (2,) and "step 9 " in finding.text and finding.observed == value


def test_masked_steps_do_not_count(logits):
    x = draw(logits)
    mask = (torch.arange(75) >= 10).expand(20, -1)
    expected = check(logits, x, mask=mask)
    x[:, :10] = -100
    logits[:, :10] = math.nan
    report = check(logits, x, mask=mask)
    assert report.n_samples == 20 * 65 and not report.reject
    assert report.pvalues["confidence"] == pytest.approx(expected.pvalues["confidence"], abs=0.1)


def test_missing_steps_are_refused_or_omitted():
    law = D.Normal(torch.zeros(5, 40), 1.0)
    x = law.sample()
    x[1, 5] = math.nan
    with pytest.raises(ValueError, match="step 5 of sequence 1"):
        check(law, x)
    report = check(law, x, nan_policy="omit")
    assert (report.n_samples, report.n_omitted, report.reject) == (199, 1, False)


def test_rounded_steps_pass_with_their_resolution():
    law = D.Normal(torch.randn(10, 100), 0.4)
    x = law.sample().round()
    assert not check(law, x, resolution=1).reject
    report = warned(law, x)
    assert report.reject and GRID in report._advised


def test_the_context_reaches_the_model_and_the_checks():
    heat = torch.randn(10, 60)
    x = heat + torch.randn(10, 60)
    right = Autoregressive(lambda x, c: D.Normal(c, 1.0))
    assert not criticize(right, x, context=heat, rng=0).reject
    loader = DataLoader(TensorDataset(x, heat), 4)
    assert not criticize(right, loader, context=loader, rng=0).reject
    assert first(D.Normal(0 * x, 2**0.5), x, context=heat).check == "context"


def test_every_form_of_x_gives_one_result_and_nothing_is_changed():
    model = Chain().train()
    x = model.sample(12, 30)
    mask = (torch.arange(30) < 15 + torch.arange(12)[:, None]) & (torch.arange(12)[:, None] > 4)
    loader = DataLoader(TensorDataset(x), 5, shuffle=True)
    state = torch.get_rng_state()
    expected = check(model, x, mask=mask).pvalues
    assert check(model, loader, mask=mask).pvalues == expected
    assert check(model, x.numpy(), mask=mask.numpy(), max_memory="1MB").pvalues == expected
    assert check(model(x), x, mask=mask).pvalues == expected
    by_fn = Autoregressive(model, lambda module, x: D.Categorical(logits=module(x)))
    assert criticize(by_fn, x, mask=mask, rng=0, n_resamples=299).pvalues == pytest.approx(
        expected, abs=0.01
    )
    ragged = [row[: 15 + i].tolist() for i, row in enumerate(x)][5:]
    assert check(model, ragged).pvalues == expected
    assert model.training and torch.equal(state, torch.get_rng_state())


def test_no_tensor_is_made_on_the_default_device(logits):
    series = autoregression(5, 100, {2: 0.5})
    cases = [(logits, draw(top_k(logits, 20))), (D.Normal(0 * series, 1.0), series)]
    with torch.device("meta"):
        assert all(check(laws, x).reject for laws, x in cases)


def test_half_precision_laws_pass(logits):
    assert not check(logits.bfloat16(), draw(logits.bfloat16().float())).reject
    mean = (100 + torch.randn(10, 100)).bfloat16()
    x = mean.float() + 0.2 * torch.randn(10, 100)
    assert not check(D.Normal(mean, torch.full_like(mean, 0.2)), x).reject


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-1, 1])
def test_shifted_laws_draw_a_warning(logits, shift):
    report = warned(logits.roll(shift, 1), draw(logits))
    assert "shifted laws" in report._advised
    assert any(f"t {'+' if shift < 0 else '-'} 1" in text for text in report.warnings)


def test_sequences_with_shared_shocks_draw_a_warning():
    x = (torch.randn(20, 50) + torch.randn(50)) / 2**0.5
    assert "dependent sequences" in warned(D.Normal(0 * x, 1.0), x)._advised


def test_bad_input_is_refused_with_its_cause():
    logits = torch.randn(4, 10, 6)
    x = draw(logits)
    broken = logits.clone()
    broken[2, 5, 1] = math.nan
    normal = D.Normal(torch.zeros(4, 10), 1.0)
    cases = [
        (broken, x, {}, "NaN.*step 5 of sequence 2"),
        (logits, x + 1, {}, "outside the vocabulary"),
        (Chain(), x + 10, {}, "outside the vocabulary"),
        (logits, x, {"mask": torch.zeros(4, 10, dtype=torch.bool)}, "mask"),
        (logits, x, {"mask": torch.ones(4, 9, dtype=torch.bool)}, "mask has shape"),
        (logits[:, 1:], x, {}, r"\(4, 9, 6\)"),
        (logits.softmax(-1), x, {}, "probabilities"),
        (logits[0], x[0], {}, r"x\[None\]"),
        (logits, x + 0.5, {}, "Distribution"),
        (logits, ["some text"], {}, "tokenizer"),
        (logits, x, {"fit": True}, "fit="),
        (logits, x, {"groups": [0, 0, 1, 1]}, "groups="),
        (logits, x, {"features": {"odd": lambda x: x % 2}}, "features="),
        (logits, x, {"resolution": 1}, "resolution="),
        (D.Independent(normal, 1), normal.sample(), {}, "each step"),
        (D.Normal(0.0, 1.0), normal.sample(), {}, "batch shape"),
        (lambda x: (x, x), x, {}, "tuple"),
    ]
    for laws, data, options, cause in cases:
        with pytest.raises((ValueError, TypeError), match=cause):
            check(laws, data, **options)
