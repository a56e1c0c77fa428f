import numpy as np
import pytest
import torch
from models import Mixture, Quartic, two_components
from scipy import optimize, stats
from support import (
    Location,
    Polynomial,
    advised,
    close,
    counts,
    fit_location,
    normal,
    resamples,
    same_result,
)
from torch import distributions as D

from torchksd import CompositeKSDTest, FitError, ksd
from torchksd.composite import run_of
from torchksd.datasets import load_faithful
from torchksd.estimators import MaximumLikelihood, MinimumKSD, MinimumMMD, Prefitted, ScoreMatching
from torchksd.families import DistributionFamily, Energy, Gaussian, GaussianMixture, LogDensity
from torchksd.kernels import IMQKernel


def student():
    return DistributionFamily(D.StudentT, df=3.0, loc=0.0, scale=1.0)


@pytest.mark.parametrize("known", [{}, {"mean": [0.0, 1.0]}, {"covariance": 2.0}])
def test_gaussian_moments(known):
    x, indices = normal(30, 2), resamples(3, 30)
    fits = MaximumLikelihood()(Gaussian(2, **known), x, counts(indices))
    for b, rows in enumerate(indices):
        mean = x.new_tensor(known["mean"]) if "mean" in known else x[rows].mean(0)
        gaps = x[rows] - mean
        close(fits["mean"][b], mean)
        close(
            fits["covariance"][b], 2 * torch.eye(2) if "covariance" in known else gaps.T @ gaps / 30
        )


def test_em_finds_the_known_fit_of_old_faithful_and_keeps_labels():
    x, family = load_faithful(), GaussianMixture(2, 2)
    model = CompositeKSDTest(family, n_resamples=19)(x).model
    assert model.log_prob(x).sum().item() == pytest.approx(-1130.264, abs=1e-3)
    fits = MaximumLikelihood()(family, x, counts(resamples(50, 272)))
    assert (fits["means"][:, 0, 0] < 2.5).all() and (fits["means"][:, 1, 0] > 4).all()


@pytest.mark.parametrize("spread", [1.0, 2.0])
def test_em_and_newton_agree(spread):
    x, weights = two_components(spread * normal(400)), counts(resamples(4, 400))
    em, newton = (MaximumLikelihood()(f, x, weights) for f in (GaussianMixture(1, 2), Mixture()))
    close(em["means"][..., 0], newton["locs"].sort(1).values, 1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e6), (1e3, -1e5)])
def test_student_fit_matches_scipy_in_any_units(scale, offset):
    x = stats.t(5).rvs(300, random_state=0)
    best = optimize.minimize(
        lambda p: -stats.t.logpdf(x, *p).sum(), [5, 0, 1], method="Nelder-Mead", tol=1e-10
    )
    fit = MaximumLikelihood()(student(), scale * x + offset)
    close([fit["df"], (fit["loc"] - offset) / scale, fit["scale"] / scale], best.x, 1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e5, 0), (1e-5, 0), (1, 1e5)])
def test_own_module_gives_the_closed_form_result_in_any_units(scale, offset):
    x = normal(80, 1)
    found = CompositeKSDTest(Location(), n_resamples=49)(scale * x + offset, rng=0)
    same_result(
        found, CompositeKSDTest(Gaussian(1), bootstrap="recentered", n_resamples=49)(x, rng=0), 1e-4
    )


def test_gamma_refits_match_scipy():
    x, indices = 1e4 * stats.gamma(0.7).rvs(200, random_state=0), resamples(3, 200)
    family = DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)
    fits = MaximumLikelihood()(family, x, counts(indices))
    expected = np.array([stats.gamma.fit(x[rows], floc=0) for rows in indices.cpu().numpy()])
    close(fits["concentration"], expected[:, 0], 1e-5)
    close(1 / fits["rate"], expected[:, 2], 1e-5)


def test_laplace_refits_reach_the_median():
    x, indices = normal(201) + 5, resamples(20, 201)
    fits = MaximumLikelihood()(
        DistributionFamily(D.Laplace, loc=0.0, scale=1.0), x, counts(indices)
    )
    medians = x[indices].median(1).values
    assert (fits["loc"] - medians).abs().max() < 0.01  # a tenth of the standard error
    close(fits["scale"], (x[indices] - medians[:, None]).abs().mean(1), 5e-3)


def test_score_matching_by_hand():
    x, weights = normal(100), counts(resamples(3, 100))
    slopes = torch.stack([torch.ones_like(x), 2 * x, 4 * x**3], 1)
    bends = torch.stack([torch.zeros_like(x), 2 + 0 * x, 12 * x**2], 1)
    expected = [-torch.linalg.solve(slopes.T @ (w[:, None] * slopes), w @ bends) for w in weights]
    close(ScoreMatching()(Polynomial(), x, weights)["theta"], torch.stack(expected))


@pytest.mark.parametrize("estimator", [ScoreMatching(), MinimumKSD(IMQKernel(), ridge=1e-3)])
@pytest.mark.parametrize("scheme", ["recentered", "influence"])
def test_linear_solves_and_descent_agree(estimator, scheme, monkeypatch):
    test = CompositeKSDTest(Polynomial(), estimator, bootstrap=scheme, n_resamples=19)
    closed = test(normal(80), rng=0)
    monkeypatch.setattr("torchksd.estimators._public.fit_if_linear", lambda model, solve: None)
    numerical = test(normal(80), rng=0)
    same_result(numerical, closed, 1e-4)


@pytest.mark.parametrize("known", [{}, {"mean": 0.5}, {"covariance": [1.0, 2.0]}])
@pytest.mark.filterwarnings("ignore:With only 60 rows")
def test_minimum_ksd_of_a_gaussian_is_stationary(known):
    x, kernel = normal(60, 2) * 2 + 1, IMQKernel()
    model = CompositeKSDTest(Gaussian(2, **known), MinimumKSD(), kernel, n_resamples=19)(
        x, rng=0
    ).model
    ksd(model, x, kernel, "v").backward()
    assert max(p.grad.abs().max() for p in model.parameters() if p.requires_grad) < 1e-12


@pytest.mark.parametrize(
    ("family", "estimator"),
    [
        (Gaussian(1), None),
        (Gaussian(1), MinimumKSD()),
        (Location(), None),
        (Polynomial(), None),
        (Polynomial(), MinimumKSD(ridge=0.01)),
    ],
)
def test_influence_is_the_derivative_of_the_fit(family, estimator):
    test, x = CompositeKSDTest(family, estimator, n_resamples=19), normal(80, 1)
    fit, move = run_of(test, x, None, 0).scheme.fit, normal(1, 80, seed=1)
    move -= move.mean()
    ahead, behind = fit.refit(torch.cat([1 + 0.01 * move, 1 - 0.01 * move])).thetas
    close(fit.influence()(move)[0], (ahead - behind) / 0.02, 2e-3)


def test_minimum_mmd_recovers_the_parameters_despite_outliers():
    x = 2 + normal(300, 1)
    x[:15] = 9
    fit = MinimumMMD()(Gaussian(1), x)
    assert abs(fit["mean"].item() - 2) < 0.25 < x.mean() - 2
    assert abs(fit["covariance"].item() - 1) < 0.5
    with pytest.raises(ValueError, match="differentiable"):
        MinimumMMD()(GaussianMixture(1, 2), two_components(normal(100)))


@pytest.mark.parametrize("scheme", ["recentered", "taylor", "projected"])
def test_a_function_works_as_an_estimator(scheme):
    x, options = normal(60, 1), {"bootstrap": scheme, "n_resamples": 19}
    expected = CompositeKSDTest(Location(), **options)(x, rng=0)
    for model in (Location(), LogDensity(Location())):
        same_result(CompositeKSDTest(model, fit_location, **options)(x, rng=0), expected, 1e-4)


def test_a_function_may_fit_buffers_and_use_the_global_stream():
    def fit(model, x):
        fit_location(model, x[torch.randperm(len(x))])

    model, x = Location(), normal(60, 1)
    del model.loc
    model.register_buffer("loc", torch.zeros(1))
    state = torch.get_rng_state()
    found = CompositeKSDTest(model, fit, n_resamples=19)(x, rng=0)
    assert torch.equal(torch.get_rng_state(), state)
    same_result(
        found, CompositeKSDTest(Gaussian(1), bootstrap="recentered", n_resamples=19)(x, rng=0)
    )


def failing(calls, fault):
    made = []

    def fit(model, x):
        made.append(1)
        fit_location(model, x)
        if len(made) in calls:
            fault(model)

    return fit


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda m: 1 / 0, "ZeroDivisionError"), (lambda m: m.loc.data.fill_(torch.nan), "not finite")],
)
def test_an_estimator_that_fails_on_its_seventh_call(fault, message):
    x = normal(50)
    with advised("refits", match=message):
        result = CompositeKSDTest(Location(), failing({7}, fault), n_resamples=49)(x, rng=0)
    clean = CompositeKSDTest(Location(), fit_location, n_resamples=49)(x, rng=0).null_distribution
    assert result.n_failed == 1
    close(result.null_distribution, torch.cat([clean[:5], clean[6:]]))
    assert result.pvalue == (1 + int((result.null_distribution >= result.statistic).sum())) / 49
    with pytest.raises(FitError, match="5 of 49"):
        CompositeKSDTest(Location(), failing(range(7, 12), fault), n_resamples=49)(x)


def test_a_singular_resample_is_counted():
    indices = resamples(30, 40)
    indices[3] = torch.arange(40) % 2
    with advised("refits"):
        assert CompositeKSDTest(Gaussian(2))(normal(40, 2), indices=indices).n_failed == 1


def test_a_function_that_does_not_train_in_place():
    with advised("unchanged fit"):
        CompositeKSDTest(Location(), lambda model, x: None, n_resamples=19)(normal(50))
    with pytest.raises(TypeError, match="in place"):
        CompositeKSDTest(Location(), lambda model, x: Location())(normal(50))


def test_refusals():
    x = normal(60)
    with pytest.raises(ValueError, match="unnormalised"):
        CompositeKSDTest(Energy(Quartic()), MaximumLikelihood())(x)
    with pytest.raises(FitError, match="normalised"):
        CompositeKSDTest(LogDensity(Quartic(), lambda m, x: -m(x)))(x)
    with pytest.raises(ValueError, match="projected"):
        CompositeKSDTest(Location(), Prefitted(), bootstrap="recentered")
    with pytest.raises(ValueError, match="influence values"):
        CompositeKSDTest(Location(), fit_location, bootstrap="influence")(x)
    with pytest.raises(TypeError, match="kernel="):
        CompositeKSDTest(Location(), IMQKernel())
