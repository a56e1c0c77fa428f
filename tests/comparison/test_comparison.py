"""Choosing a score, the intervals, the warnings and the result."""

import copy
import json
import math
import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import keeps_level, normal, tiny
from torch.distributions import (
    Bernoulli,
    Categorical,
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    Uniform,
)
from torch.utils.data import DataLoader

from torchksd import Comparison, FitError, ReliabilityWarning, compare
from torchksd.families import (
    Autoregressive,
    Denoiser,
    DistributionFamily,
    Energy,
    Ensemble,
    Gaussian,
    Generated,
    LogDensity,
    Quantiles,
    Sampler,
)


def by_losses(losses, **options):
    """The rows of `losses` are the models'."""
    x = torch.zeros_like(losses[0])
    return compare(dict(enumerate(losses)), x, score=lambda own, *_: own, **options)


def advised(*arguments, **options):
    with pytest.warns(ReliabilityWarning):
        return compare(*arguments, **options)


@tiny
@given(n=st.integers(2, 50), seed=st.integers(0, 99), alpha=st.sampled_from([0.01, 0.05, 0.3]))
def test_two_models_get_the_paired_t_test(n, seed, alpha):
    losses = normal(2, n, seed=seed) + 5 * normal(n, seed=seed + 1)
    result = by_losses(losses, alpha=alpha)
    rival, best = losses.cpu()[[1 - result.best, result.best]]
    test = stats.ttest_rel(rival, best)
    assert result.differences[1 - result.best][1:] == pytest.approx(
        tuple(test.confidence_interval(1 - alpha))
    )
    assert (len(result.tied) == 2) == (test.pvalue > alpha)
    alone = stats.ttest_1samp(best, 0).confidence_interval(1 - alpha)
    assert result.scores[result.best][1:] == pytest.approx(tuple(alone))


def test_many_models_get_tukeys_allowance():
    losses = normal(5, 4000)
    result = by_losses(losses)
    worst = list(result.scores)[-1]
    error = (losses[worst] - losses[result.best]).std().item() / 4000**0.5
    reach = result.differences[worst].high - result.differences[worst].value
    assert reach / error == pytest.approx(stats.studentized_range.ppf(0.95, 5, 4000) / 2**0.5, 0.02)


def test_groups_and_sequences_count_once():
    x, mean = normal(25, 8) + normal(25, 1, seed=1), normal(25, 8, seed=2)
    laws = {"flat": Normal(0 * mean, 1.0), "noisy": Normal(mean, 1.0)}
    gaps = (laws["flat"].log_prob(x) - laws["noisy"].log_prob(x)).mean(1).cpu()
    expected = pytest.approx(tuple(stats.ttest_1samp(gaps, 0).confidence_interval()))
    rows = {name: Normal(law.loc.flatten(), 1.0) for name, law in laws.items()}
    groups = [f"week {row // 8}" for row in range(200)]
    assert compare(rows, x.flatten(), groups=groups).differences["noisy"][1:] == expected
    sequences = {name: Autoregressive(law) for name, law in laws.items()}
    assert compare(sequences, x).differences["noisy"][1:] == expected


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("design", ["rows", "groups", "weights", "both"])
def test_equal_models_stay_tied_and_a_worse_one_does_not(design):
    runs, left_out, caught = 100, 0, 0
    groups = torch.arange(300) // 10 if design in ("groups", "both") else None
    for seed in range(runs):
        losses = normal(5, 300, seed=seed)
        if groups is not None:
            losses += normal(5, 30, seed=runs + seed)[:, groups]
        weights = 1 + normal(300, seed=2 * runs + seed) if design in ("weights", "both") else None
        losses[4] += 2
        tied = by_losses(losses, groups=groups, weights=weights).tied
        left_out, caught = left_out + (not {0, 1, 2, 3} <= {*tied}), caught + (4 not in tied)
    assert left_out <= stats.binom.ppf(0.999, runs, 0.05) and caught >= 0.9 * runs


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("score", ["crps", "pinball"])
def test_the_noise_of_generated_rows_is_allowed_for(score):
    def tied(seed, shift):
        models = {k: Generated(normal(30, seed=seed + k) + 1 + k * shift) for k in (0, 1)}
        return len(compare(models, normal(1000, seed=seed + 2), score=score, rng=0).tied) == 2

    assert sum(not tied(3 * seed, 0) for seed in range(100)) <= stats.binom.ppf(0.999, 100, 0.05)
    assert not tied(0, 2)


@tiny
@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-200, 1.0, 1e200]))
def test_weights_give_a_weighted_mean_on_any_scale(seed, scale):
    losses, weights = normal(2, 60, seed=seed), 2 + normal(60, seed=seed + 1)
    weights[:2] = weights.new_tensor([0, -1])
    expected = by_losses(losses[:, 1:], weights=weights[1:])
    losses[0, 0] = math.inf  # it has no weight
    result = by_losses(losses, weights=scale * weights)
    assert result.scores[1].value == pytest.approx((losses[1] @ weights / weights.sum()).item())
    for name in (0, 1):
        assert result.differences[name] == pytest.approx(expected.differences[name])


def test_importance_weights_change_the_best_model():
    x, models = 1 + normal(2000), {"target": Normal(0.0, 1.0), "proposal": Normal(1.0, 1.0)}
    assert compare(models, x).tied == ("proposal",)
    assert compare(models, x, weights=(-x).exp()).tied == ("target",)


def holidays(n=600):
    """The best model is far off on holidays."""
    days = pd.DataFrame({"holiday": (torch.arange(n) % 20 == 0).cpu(), "heat": normal(n).cpu()})
    effect = 2.0 * torch.tensor(days["holiday"].to_numpy())
    models = {"<b>plain": Normal(0 * effect, 1.0), 7: Normal(effect + normal(n, seed=1), 1.0)}
    order = torch.randperm(n)
    models = {name: Normal(law.loc[order], 1.0) for name, law in models.items()}
    return models, (effect + normal(n, seed=2))[order], days.iloc[order.cpu()]


def test_a_reversal_names_its_place_and_its_size():
    models, x, days = holidays()
    result = compare(models, x, context=days)
    (found,) = result.reversals
    leads = (models[7].log_prob(x) - models["<b>plain"].log_prob(x)).cpu()[days["holiday"].tolist()]
    assert (result.best, found.model, found.n_samples) == ("<b>plain", 7, 30)
    assert found.where == {"holiday": [True]} and found.text.split()[-4] in str(result)
    assert 0 < found.ahead.low < found.ahead.value == pytest.approx(leads.mean().item())
    assert compare(models, x, context=days[["heat"]]).reversals == ()


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("kind", ["skewed", "groups"])
def test_false_reversals_are_rare(kind):
    runs, count = 100, 0
    groups = torch.arange(300) // 10 if kind == "groups" else None
    for seed in range(runs):
        noise, context = normal(2, 300, seed=seed), normal(300, 2, seed=runs + seed)
        if groups is None:  # the rival usually wins by a little
            losses = torch.stack([torch.ones_like(noise[0]), 1.05 * noise[0].pow(4) / 3])
        else:
            losses, context = noise[:, groups], context[groups]
        count += bool(by_losses(losses, context=context, groups=groups).reversals)
    assert count <= stats.binom.ppf(0.99, runs, 0.05)


@tiny
def test_the_first_score_that_all_allow():
    x, law = normal(50), Normal(0.0, 1.0)
    rivals = {
        "log": stats.t(5),
        "crps": Sampler(lambda n: torch.randn(n)),
        "pinball": Quantiles(torch.zeros(50), [0.5]),
        "hyvarinen": Energy(lambda z: z**4),
    }
    for score, rival in rivals.items():
        assert compare({"law": law, "rival": rival}, x).score == score
    with pytest.raises(ValueError, match=r"(?s)log: .*'q'.*crps: 'q'.*'e'.*hyvarinen: 'q'"):
        compare({"law": law, "q": rivals["pinball"], "e": rivals["hyvarinen"]}, x)


@tiny
@pytest.mark.parametrize(
    "mass", [Poisson(3.0), Poisson(torch.full((50,), 3.0)), stats.poisson(3)], ids=type
)
def test_a_mass_never_meets_a_density_by_the_log_score(mass):
    x, models = Poisson(3.0).sample((50,)), {"density": Normal(3.0, 2.0), "mass": mass}
    assert compare(models, x).score == "crps"
    with pytest.raises(ValueError, match="'mass' gives a probability where 'density'"):
        compare(models, x, score="log")


def test_nor_does_a_point_mass():
    def rain(n):
        return Exponential(1.0).sample((n,)) * (torch.rand(n) < 0.5)

    model = LogDensity(lambda x: math.log(0.5) - x, sample=rain)
    assert compare({"rain": model, "normal": Normal(0.5, 1.0)}, rain(200)).score == "crps"


def test_a_baseline_may_ignore_the_context():
    context = normal(200)
    models = {"flat": Normal(0.0, 1.4), "line": LogDensity(lambda c: Normal(c, 1.0))}
    assert compare(models, context + normal(200, seed=1), context=context).tied == ("line",)


def test_a_loader_that_shuffles_still_pairs_the_rows():
    x, models = normal(100), {"narrow": Normal(0.0, 1.0), "wide": Normal(0.0, 2.0)}
    loader = DataLoader(x, batch_size=16, shuffle=True)
    assert compare(models, loader).differences == compare(models, x).differences


@pytest.mark.parametrize(
    "make",
    [
        lambda: Exponential(1.0),
        lambda: Exponential(torch.ones(60)),
        lambda: Uniform(torch.zeros(60), 9 + torch.rand(60)),
        lambda: stats.expon(),
    ],
)
def test_a_row_with_no_chance_is_named(make):
    x = pd.Series(normal(60).abs().cpu(), index=range(700, 760))
    x[707] = -1.0
    result = advised({"positive": make(), "normal": Normal(0.0, 9.0)}, x)
    assert result.tied == ("normal",) and result.scores["positive"].value == math.inf
    assert result._advised == {"impossible rows"} and "row 707," in result.warnings[0]


def test_a_probability_of_zero_is_no_chance():
    x, probs = (normal(60) > 0).double(), torch.full((60,), 0.5)
    probs[3] = 1 - x[3]
    both = torch.stack([1 - probs, probs], 1)
    models = {"bit": Bernoulli(probs), "label": Categorical(both), "coin": Bernoulli(0.5)}
    assert advised(models, x).tied == ("coin",)


def test_a_row_that_no_model_allows_does_not_hide_the_difference():
    x = Exponential(1.0).sample((200,))
    x[0] = -1
    result = advised({"slow": Exponential(0.2), "right": Exponential(1.0)}, x)
    assert result.tied == ("right",) and result.scores["right"].value == math.inf


def test_a_few_rows_that_decide_are_named():
    x, models = normal(400), {"right": Normal(0.0, 1.0), "wide": Normal(0.0, 1.5)}
    assert compare(models, x).tied == ("right",)
    x[[7, 90]] = x.new_tensor([30, -25])
    result = advised(models, x)
    assert result._advised == {"decisive rows"} and "rows 7 and 90" in result.warnings[0]


def test_dependent_rows_and_few_groups_are_warned_of():
    x = normal(400) + normal(40, seed=1).repeat_interleave(10)
    models = {"low": Normal(-0.5, 1.4), "high": Normal(0.5, 1.4)}
    assert advised(models, x)._advised == {"dependence"}
    assert compare(models, x, groups=torch.arange(400) // 10).warnings == ()
    assert advised(models, x, groups=torch.arange(400) // 100)._advised == {"few groups"}
    lone = advised(models, x, groups=torch.zeros(400))
    assert len(lone.tied) == 2 and math.isnan(lone.scores["low"].low)


def test_a_generator_that_copies_and_a_column_that_drowns_the_rest_are_warned_of():
    x = normal(100, 2)
    assert advised({"copy": Generated(x)}, x)._advised == {"copied rows"}
    scales = x.new_tensor([1, 100])
    made = Generated(normal(100, 2, seed=1) * scales)
    assert advised({"it": made}, x * scales)._advised == {"unequal scales"}


@pytest.mark.parametrize(
    "models, options, message",
    [
        ([Normal(0.0, 1.0)], {}, "dict"),
        ({}, {}, "one or more"),
        ({"a": Normal(0.0, 1.0)}, {"score": "mse"}, "'crps'"),
        ({"a": Normal(0.0, 1.0)}, {"fit": True}, "None or False"),
        ({"a": Normal(0.0, 1.0)}, {"weights": [1, 2]}, "one for each row"),
        ({"a": Normal(0.0, 1.0)}, {"weights": [-1] * 20}, "positive"),
        ({"a": Ensemble(torch.zeros(5, 19))}, {}, "'a'.*shape"),
        ({"a": Ensemble(torch.zeros(1, 20))}, {"score": "crps"}, "only one draw"),
        ({"a": Gamma(torch.full((20,), 0.5), 1.0)}, {}, "resolution="),
        ({k: Quantiles(torch.zeros(20), [k]) for k in (0.1, 0.2)}, {}, "share no level"),
    ],
)
def test_what_is_refused(models, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(models, torch.arange(20.0), **options)


def test_the_result_is_saved_and_loaded(tmp_path):
    models, x, days = holidays()
    result = advised(models | {(1, 2): Exponential(1.0)}, x, context=days)
    result.save(tmp_path / "result.json")
    loaded = Comparison.load(tmp_path / "result.json")
    assert str(loaded) == str(result) and loaded.reversals == result.reversals != ()
    assert loaded.differences[7] == result.differences[7] and loaded.tied == result.tied
    assert loaded.scores["(1, 2)"].value == math.inf
    frame = loaded.to_frame()
    assert frame.loc[7, "difference_low"] == result.differences[7].low
    assert frame["tied"].tolist() == [True, False, False]
    result.save(tmp_path / "result.html")
    page = (tmp_path / "result.html").read_text()
    assert "&lt;b&gt;plain" in page and "<b>plain" not in page and "image/png" in page
    document = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    for change in ({"best": "none"}, {"models": [[], 7, 8]}, {"scores": []}, {"alpha": "a"}):
        (tmp_path / "result.json").write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match="cannot be read as a saved Comparison"):
            Comparison.load(tmp_path / "result.json")


def test_the_result_prints_plots_and_pickles():
    models = {"$wide": Normal(0.0, 3.0), 2: Normal(0.0, 1.0), "positive": Exponential(1.0)}
    state = torch.get_rng_state()
    result = advised(models, normal(100), rng=0)
    assert torch.equal(state, torch.get_rng_state())
    assert [line.split()[0] for line in str(result).splitlines()[2:5]] == ["2", "$wide", "positive"]
    assert str(pickle.loads(pickle.dumps(result))) == str(copy.deepcopy(result)) == str(result)
    figure = result.plot()
    figure.canvas.draw()
    bar = figure.axes[0].containers[1].lines[2][0].get_segments()[0]
    assert tuple(bar[:, 0]) == pytest.approx(result.differences["$wide"][1:])
    plt.close(figure)


@tiny
def test_no_tensor_strays_from_the_datas_device():
    x, context, draws, tokens = (
        normal(40),
        normal(40, seed=1),
        normal(5, 40),
        torch.ones(9, 4).long(),
    )
    law, by_row, steps = Normal(x[0], x[1].abs()), Normal(context, 1.0), normal(9, 4, 2)
    stored = {"draws": Ensemble(draws), "rows": Generated(draws[1]), "law": by_row}
    noisy = Denoiser(lambda z, t: z * t / (1 + t**2), schedule="sigma")
    calls = [
        (stored, x, {"context": context, "groups": context > 0, "weights": context.exp()}),
        (stored | {"median": Quantiles(context, [0.5])}, x, {}),
        ({"law": law, "by row": by_row, "fitted": Gaussian(1)}, x, {"censored": context > 1}),
        ({"law": law, "by row": by_row}, x.round(), {"resolution": 1}),
        ({"law": law, "energy": Energy(torch.square)}, x, {}),
        ({"noisy": noisy}, x, {}),
        ({"steps": Autoregressive(steps)}, tokens, {}),
    ]
    for models, data, options in calls:
        with torch.device("meta"):
            found = compare(models, data, rng=0, **options)
        assert found.scores == compare(models, data, rng=0, **options).scores


@pytest.mark.simulation
def test_a_fitted_family_ties_with_the_true_one_at_its_edge():
    models = {
        "wide": DistributionFamily(NegativeBinomial, total_count=5.0, probs=0.5),
        "poisson": DistributionFamily(Poisson, rate=1.0),
    }

    def tied(seed, law):
        torch.manual_seed(seed)
        return compare(models, law.sample((300,)), rng=seed).tied

    assert keeps_level(lambda seed: len(tied(seed, Poisson(4.0))) == 1)
    assert tied(0, NegativeBinomial(2.0, 0.7)) == ("wide",)


@tiny
@pytest.mark.parametrize(
    ("family", "x", "error"),
    [
        (Gaussian(1), torch.zeros(50), FitError),
        (DistributionFamily(Gamma, concentration=1.0, rate=1.0), normal(50), ValueError),
    ],
)
def test_a_fit_that_fails_leaves_the_other_scores(family, x, error):
    others = {"near": Normal(0.0, 1.0), "far": Normal(3.0, 1.0)}
    result = compare({"lost": family} | others, x)
    assert "not scored" in result._advised and result.scores == compare(others, x).scores
    with pytest.raises(error, match="'lost'"):
        compare({"lost": family}, x)


@pytest.mark.parametrize("scale", [0.003, 0.03, 0.07])
def test_a_far_rival_does_not_blur_the_printed_loss(scale):
    result = compare({"near": Normal(0.0, 1.0), "far": Normal(0.0, scale)}, normal(300))
    printed = {name: loss for name, loss, _ in result._table()}
    assert float(printed["near"]) == pytest.approx(result.scores["near"].value, abs=0.05)
