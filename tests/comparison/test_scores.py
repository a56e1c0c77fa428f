"""Each score against an independent answer."""

import math

import numpy as np
import pandas as pd
import pytest
import scoringrules as sr
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import advised, keeps_level, normal, tiny
from torch import distributions as dist
from torch import nn

from torchksd import compare
from torchksd.families import (
    Autoregressive,
    Denoiser,
    Energy,
    Ensemble,
    Gaussian,
    Generated,
    LogDensity,
    Quantiles,
    Sampler,
    Score,
)

LEVELS = [0.1, 0.5, 0.9]
SHAPES = {"n": st.integers(2, 30), "count": st.integers(2, 12), "seed": st.integers(0, 99)}


def score_of(model, x, **options):
    return compare({"it": model}, x, rng=0, **options).scores["it"].value


def array(tensor):
    return tensor.cpu().numpy()


def fair_energy(x, draws):
    """For (n, d) rows and (S, n, d) draws."""
    return sr.es_ensemble(array(x), array(draws.transpose(0, 1)), estimator="fair")


@tiny
@given(**SHAPES, offset=st.sampled_from([0.0, 1e9]))
def test_the_crps(n, count, seed, offset):
    x, draws = offset + normal(n, seed=seed), offset + normal(count, n, seed=seed + 1).round()
    expected = sr.crps_ensemble(array(x - offset), array(draws.T - offset), estimator="fair")
    assert score_of(Ensemble(draws), x) == pytest.approx(expected.mean(), abs=1e-9)


@tiny
@given(**SHAPES, offset=st.sampled_from([0.0, 1e9]))
def test_the_energy_score(n, count, seed, offset):
    x, draws = offset + normal(n, 3, seed=seed), offset + normal(3 * count, n, 3, seed=seed + 1)
    expected = fair_energy(x - offset, draws - offset).mean()
    assert score_of(Ensemble(draws), x) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("d", [1, 3])
def test_generated_rows_serve_every_row(d):
    x, rows = normal(40, d), normal(60, d, seed=1)
    expected = fair_energy(x, rows[:, None].expand(-1, 40, -1)).mean()
    assert score_of(Generated(rows), x) == pytest.approx(expected)


def test_the_crps_of_a_law_and_of_its_sampler():
    mean, x = normal(300), normal(300, seed=1)
    expected = sr.crps_normal(array(x), array(mean), 2.0).mean()
    assert score_of(dist.Normal(mean, 2.0), x, score="crps") == pytest.approx(expected, rel=1e-4)
    sampler = Sampler(lambda n, c: c + 2 * torch.randn_like(c))
    assert score_of(sampler, x, context=mean) == pytest.approx(expected, rel=0.03)


def test_the_pinball_loss_at_the_shared_levels():
    x, mean, draws = normal(200), normal(200, seed=1), normal(30, 200, seed=2)
    exact = array(mean)[:, None] + stats.norm.ppf(LEVELS)
    more = array(mean)[:, None] + stats.norm.ppf([0.9, 0.3, 0.1, 0.5])
    models = {
        "quantiles": Quantiles(exact, LEVELS),
        "more": Quantiles(more.T, [0.9, 0.3, 0.1, 0.5], dim=0),
        "law": dist.Normal(mean, 1.0),
        "scipy": stats.norm(array(mean)),
        "draws": Ensemble(draws),
    }
    result = compare(models, x, rng=0)

    def expected(values):
        return sr.quantile_score(array(x)[:, None], values, np.array(LEVELS)).mean()

    assert result.score == "pinball"
    for name in ("quantiles", "more", "law"):
        assert result.scores[name].value == pytest.approx(expected(exact))
    assert result.scores["scipy"].value == pytest.approx(expected(exact), rel=0.02)
    of_their_law = expected(np.tile(stats.norm.ppf(LEVELS), (200, 1)))
    assert result.scores["draws"].value == pytest.approx(of_their_law, rel=0.05)


@pytest.mark.simulation
@pytest.mark.parametrize("are_sorted", [False, True])
def test_the_pinball_loss_is_fair_to_few_draws(are_sorted):
    def tied(seed, shift, n=2000):
        draws = normal(21, n, seed=seed)
        models = {
            "draws": Ensemble(draws[1:].sort(0).values if are_sorted else draws[1:]),
            "quantiles": Quantiles(np.tile(stats.norm.ppf(LEVELS, shift), (n, 1)), LEVELS),
        }
        return compare(models, draws[0], rng=seed).tied

    assert keeps_level(lambda seed: len(tied(seed, 0.0)) == 1)
    assert tied(0, 0.2, n=20_000) == ("draws",)


@pytest.mark.parametrize(("count", "level"), [(1, 0.5), (5, 0.5), (20, 0.99)])
def test_too_few_draws_for_the_levels_are_named(count, level):
    models = {"draws": Ensemble(normal(count, 300)), "zero": Quantiles(torch.zeros(300), [level])}
    with advised("few draws"):
        assert math.isfinite(compare(models, normal(300, seed=1), rng=0).scores["draws"].value)


def test_every_way_to_give_a_density_gets_the_same_log_loss():
    mean = normal(100)
    x = mean + normal(100, seed=1)
    models = {
        "by row": dist.Normal(mean, 1.0),
        "float32": dist.Normal(mean.float(), 1.0),
        "events": dist.MultivariateNormal(mean[:, None], torch.eye(1).double()),
        "scipy": stats.norm(array(mean)),
        "function": LogDensity(lambda c: dist.Normal(c, 1.0)),
    }
    result = compare(models, x, context=mean)
    expected = -stats.norm.logpdf(array(x - mean)).mean()
    assert [each.value for each in result.scores.values()] == pytest.approx([expected] * 5)
    assert set(result.tied) == set(models)


def test_large_counts_keep_their_digits():
    rate = torch.full((50,), 2.0**23)
    x = rate + (2900 * normal(50)).round().float()
    expected = -stats.poisson.logpmf(array(x.double()), 2.0**23).mean()
    assert score_of(dist.Poisson(rate), x) == pytest.approx(expected)


def test_a_rounded_value_is_scored_by_its_cell():
    x = (3 * normal(100).abs()).round()
    models = {"normal": dist.Normal(2.0, 0.7), "half": dist.HalfNormal(3.0), "p": dist.Poisson(2.0)}
    assert compare(models, x, rng=0).score == "crps"
    result, y = compare(models, x, resolution=1), array(x)
    for name, law in {"normal": stats.norm(2, 0.7), "half": stats.halfnorm(scale=3)}.items():
        expected = -np.log(law.sf(y - 0.5) - law.sf(y + 0.5)).mean()
        assert result.scores[name].value == pytest.approx(expected, rel=1e-5)
    assert result.scores["p"].value == pytest.approx(-stats.poisson.logpmf(y, 2).mean())


@tiny
def test_a_family_is_scored_on_rows_that_its_fit_did_not_see():
    x = normal(10)  # as many rows as folds
    rest = [np.delete(array(x), row) for row in range(10)]
    losses = [-stats.norm.logpdf(float(y), r.mean(), r.std()) for y, r in zip(x, rest, strict=True)]
    assert score_of(Gaussian(1), x) == pytest.approx(np.mean(losses))
    assert score_of(Gaussian(1), x, fit=False) == pytest.approx(-stats.norm.logpdf(array(x)).mean())


@pytest.mark.libraries
def test_a_language_models_own_loss(device):
    config = transformers.GPT2Config(vocab_size=30, n_embd=8, n_head=2, n_layer=1)
    model = transformers.GPT2LMHeadModel(config).to(device)
    ids = torch.randint(1, 30, (40, 12))
    present = torch.arange(12) < torch.randint(6, 13, (40, 1))
    batch = {"input_ids": ids, "attention_mask": present.long()}
    uniform = Autoregressive(torch.zeros(40, 12, 30))  # which also predicts the first token
    result = compare({"gpt": Autoregressive(model), "uniform": uniform}, batch)
    assert model.training
    expected = model.eval()(**batch, labels=ids.where(present, -100)).loss.item()
    assert result.scores["gpt"].value == pytest.approx(expected, rel=1e-5)
    assert result.scores["uniform"].value == pytest.approx(math.log(30))
    assert (result.n_samples, result.unit) == (int(present[:, 1:].sum()), "token")


def test_a_sequence_model_beside_a_joint_density():
    x = normal(30, 6).cumsum(1)
    steps = Autoregressive(dist.Normal(nn.functional.pad(x, (1, -1)), 1.0))
    joint = dist.MultivariateNormal(x.new_zeros(6), scale_tril=x.new_ones(6, 6).tril())
    result = compare({"steps": steps, "joint": joint}, x)
    assert result.scores["steps"].value == pytest.approx(-joint.log_prob(x).mean().item())
    with pytest.raises(ValueError, match="one step ahead"):
        compare({"steps": steps, "paths": Ensemble(normal(5, 30, 6))}, x)


def test_the_denoising_loss_whatever_the_schedule():
    x, times = normal(500, 2), (0.1, 2.0)

    def for_variance(v):
        return Denoiser(lambda z, t: z * (t / (v + t**2))[:, None], schedule="sigma", times=times)

    def velocity(z, t):
        return z * ((2 * t - 1) / (t**2 + (1 - t) ** 2))[:, None]

    models = {1: for_variance(1), 3: for_variance(3), "flow": Denoiser(velocity, schedule="flow")}
    result = compare(models, x, rng=0)
    # The error is (v·ε − σ·x) / (v + σ²).
    sigma = np.geomspace(*times, 2001)
    for name, v in {1: 1, 3: 3, "flow": 1}.items():
        errors = 2 * (v**2 + sigma**2 * float(x.square().mean())) / (v + sigma**2) ** 2
        expected = ((errors[1:] + errors[:-1]) / 2 * np.diff(np.log(sigma))).sum()
        assert result.scores[name].value == pytest.approx(expected, rel=0.03)
    assert result.score == "denoising" and set(result.tied) == {1, "flow"}
    apart = Denoiser(velocity, schedule="flow", times=(0.01, 0.1))
    with pytest.raises(ValueError, match="share no noise level"):
        compare({1: models[1], "apart": apart}, x)


@pytest.mark.parametrize("d, tolerance", [(3, 1e-9), (40, 0.02)])
def test_the_hyvarinen_score(d, tolerance):
    x, root = normal(200, d), normal(d, d, seed=1) / d**0.5
    precision = root @ root.T + torch.eye(d)
    expected = ((x @ precision).square().sum(1).mean() / 2 - precision.trace()).item()
    models = {
        "energy": Energy(lambda z: (z @ precision * z).sum(1) / 2),
        "score": Score(lambda z: -z @ precision),
    }
    result = compare(models, x, rng=0)
    assert result.score == "hyvarinen" and len(result.tied) == 2
    assert result.scores["energy"].value == pytest.approx(expected, abs=tolerance * d)


class WithoutBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return -x


def test_a_score_with_jumps_or_with_no_derivative_is_refused():
    def net(activation, width):
        return nn.Sequential(nn.Linear(2, 64), activation, nn.Linear(64, width))

    x = normal(100, 2).float()
    for model in (Energy(net(nn.SiLU(), 1)), Score(net(nn.ReLU(), 2))):
        assert math.isfinite(score_of(model, x))
    for model in (Energy(net(nn.ReLU(), 1)), Energy(lambda z: (z.abs() + z**2).sum(1))):
        with pytest.raises(ValueError, match="jumps"):
            score_of(model, x)
    with pytest.raises(ValueError, match="cannot differentiate"):
        score_of(Score(WithoutBackward.apply), x)


def test_labels_and_holes_are_one_hot():
    def table(n, seed):
        rng = np.random.default_rng(seed)
        size = np.where(rng.random(n) < 0.2, np.nan, 50 * rng.random(n))
        return pd.DataFrame({"kind": rng.choice(["a", "b", "c", "d"][: 3 + seed], n), "size": size})

    real, made = table(40, 0), table(30, 1)

    def embedded(frame):
        size = (frame["size"] - real["size"].mean()) / real["size"].std(ddof=0)
        hot = [(frame["kind"] == label) / 2**0.5 for label in "abcd"]
        return torch.tensor(np.stack([*hot, size.fillna(0), size.isna()], 1))

    expected = fair_energy(embedded(real), embedded(made)[:, None].expand(-1, 40, -1)).mean()
    found = score_of(Generated(made[["size", "kind"]]), real, nan_policy="keep")
    assert found == pytest.approx(expected)


@tiny
def test_class_names_are_read_in_sorted_order():
    probs, codes = normal(60, 3).softmax(1), torch.arange(60) % 3
    names = np.array(["ant", "bee", "cat"])[array(codes)]
    expected = nn.functional.nll_loss(probs.log(), codes).item()
    assert score_of(dist.Categorical(probs), names) == pytest.approx(expected)
    assert score_of(dist.Categorical(torch.ones(3)), names) == pytest.approx(math.log(3))
    guesses = np.array(["cat", "ant"])[:, None].repeat(60, 1)
    models = {"law": dist.Categorical(probs), "guesses": Ensemble(guesses)}
    assert compare(models, names).scores["guesses"].value == pytest.approx(2 / 3 - 1 / 2)
    with pytest.raises(ValueError, match=r"3 labels.*4 classes"):
        score_of(dist.Categorical(normal(60, 4).softmax(1)), names)


def test_only_the_cells_that_count_are_scored():
    x, draws, mask = normal(80, 3), normal(9, 80, 3, seed=1), normal(80, 3, seed=2) > -0.5
    mask[:, 0] = True
    holed, law = x.where(mask, torch.nan), dist.Normal(torch.zeros_like(x), 1.0)
    expected = -(law.log_prob(x) * mask).sum(1).mean().item()
    assert score_of(law, holed, mask=mask) == pytest.approx(expected)
    by_cell = sr.crps_ensemble(array(x), array(draws), m_axis=0, estimator="fair")
    found = score_of(Ensemble(draws), holed, mask=mask, score="crps")
    assert found == pytest.approx(by_cell[array(mask)].mean())
    found = score_of(Ensemble(draws), holed, mask=mask)
    assert found == pytest.approx(fair_energy(x * mask, draws * mask).mean())


@pytest.mark.parametrize("d", [1, 2])
def test_a_row_uses_its_finite_draws(d):
    x, draws = normal(30, d), normal(6, 30, d, seed=1)
    holed = draws.clone()
    holed[0, :15, 0] = holed[:, 29] = torch.nan
    with pytest.raises(ValueError, match=r"'it'.*nan_policy='omit'"):
        score_of(Ensemble(holed), x)
    expected = [*fair_energy(x[:15], draws[1:, :15]), *fair_energy(x[15:29], draws[:, 15:29])]
    result = compare({"it": Ensemble(holed)}, x, nan_policy="omit")
    assert result.scores["it"].value == pytest.approx(np.mean(expected)) and result.n_omitted == 1


def test_a_score_of_your_own():
    def squared_error(slope, x, context):
        return (x - slope * context) ** 2

    context = normal(50)
    x = context + normal(50, seed=1)
    result = compare({"flat": 0, "steep": 1}, x, context=context, score=squared_error)
    assert (result.score, result.best) == ("squared_error", "steep")
    assert result.scores["flat"].value == pytest.approx(x.square().mean().item())
    with pytest.raises(ValueError, match="each of the 50 rows"):
        compare({"flat": 0}, x, score=lambda model, x: x[:5])
