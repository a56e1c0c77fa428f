"""Rejection rates at α = 0.05: the level where the model is true, and the power where it is not."""

import functools
import math
import re
import warnings
from collections import Counter
from statistics import mean, stdev

import torch
from common import options, print_table, rate, simulate
from torch import distributions as D

import models
from models import normal
from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning
from torchksd.baselines import BFMTest, MMDTest
from torchksd.estimators import MinimumKSD, Prefitted, ScoreMatching
from torchksd.families import DistributionFamily, Energy, Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures
from torchksd.ustat import UStatisticTest

QUICK = {"n_resamples": 199, "progress": False}


def noting_warnings(run):
    """Adds the kinds of warning that a run drew to its record."""

    @functools.wraps(run)
    def noted(*cell):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReliabilityWarning)
            record = run(*cell)
        texts = (str(w.message) for w in caught if w.category is ReliabilityWarning)
        return record | {"warnings": sorted({re.sub(r"[\d.]+", "#", t)[:45] for t in texts})}

    return noted


def print_warnings(found):
    """Each kind of warning, with the cell in which it was most frequent."""
    worst = {}
    for cell, records in found.items():
        runs = records.get("warnings", [])
        for kind, count in Counter(kind for kinds in runs for kind in kinds).items():
            worst[kind] = max(worst.get(kind, (0, "")), (count / len(runs), str(cell)))
    for kind, (share, cell) in worst.items():
        print(f"Warned in up to {share:.1%} of runs, in {cell}: {kind}…")


@noting_warnings
def gaussian(kernel, n, d, device):
    test = CompositeKSDTest(Gaussian(d), kernel=None if kernel == "default" else kernel)
    return {"level": test(normal(n, d, device)).pvalue}


def _distribution(cls, start, true, false):
    family = DistributionFamily(cls, **start)
    return lambda holds: (
        CompositeKSDTest(family, **QUICK),
        (true if holds else false).sample((300,)),
        None,
    )


def _quartic(estimator):
    def case(holds):
        x = models.draw_from_energy(models.Quartic(-1.0, 0.0) if holds else _tilted, 300)
        return CompositeKSDTest(Energy(models.Quartic()), estimator, **QUICK), x, None

    return case


def _tilted(x):
    return x**4 - x**2 + 0.5 * x


def _mixture(holds):
    x = models.two_components(torch.randn(300) if holds else D.Laplace(0.0, 0.7).sample((300,)))
    return CompositeKSDTest(models.Mixture().train_by_adam(x), Prefitted(), **QUICK), x, None


def _regression(holds):
    context = torch.randn(300, 2)
    x = context @ torch.tensor([1.0, -0.5]) + torch.randn(300)
    x += 0 if holds else 0.3 * context[:, 0] ** 2
    return CompositeKSDTest(models.Regression(2), **QUICK), x, context


def _rbm(holds):
    weights, visible, hidden = 0.3 * torch.randn(10, 5).sign(), torch.randn(10), torch.randn(5)
    source = models.RBM(weights + (0 if holds else 0.05 * torch.randn(10, 5)), visible, hidden)
    return KSDTest(Energy(models.RBM(weights, visible, hidden)), **QUICK), source.draw(300), None


def _chain(correlation):
    def case(holds):
        x = models.autoregression(500, correlation) + (0 if holds else 0.3)
        return KSDTest(D.Normal(0.0, 1.0), flip_probability="auto", **QUICK), x, None

    return case


def _core(holds):
    x = torch.randn(300) if holds else D.Laplace(0.0, 1.0).sample((300,))
    return UStatisticTest(models.NormalMMDCore(), models.Moments(), **QUICK), x, None


_TWO_BETAS = D.MixtureSameFamily(
    D.Categorical(torch.ones(2)), D.Beta(torch.tensor([2.0, 8.0]), torch.tensor([8.0, 4.0]))
)
CASES = {
    "Gamma": _distribution(
        D.Gamma, {"concentration": 2.0, "rate": 2.0}, D.Gamma(1.0, 1.0), D.LogNormal(0.0, 1.0)
    ),
    "Beta": _distribution(
        D.Beta, {"concentration1": 1.0, "concentration0": 1.0}, D.Beta(2.0, 5.0), _TWO_BETAS
    ),
    "Student-t": _distribution(
        D.StudentT, {"df": 3.0, "loc": 0.0, "scale": 1.0}, D.StudentT(5.0), D.Gumbel(0.0, 1.0)
    ),
    "Laplace": _distribution(
        D.Laplace, {"loc": 0.0, "scale": 1.0}, D.Laplace(1.0, 2.0), D.Normal(0.0, 1.0)
    ),
    "quartic, score matching": _quartic(ScoreMatching()),
    "quartic, minimum KSD": _quartic(MinimumKSD()),
    "mixture, Prefitted": _mixture,
    "regression": _regression,
    "RBM": _rbm,
    "AR(1) chain": _chain(0.5),
    "alternating AR(1) chain": _chain(-0.9),
    "MMD core, ustat": _core,
}


def _on_grid(family, step, rounding, true, false):
    def case(holds):
        x = (true if holds else false).sample((300,)).double() / step
        x = step * (x.ceil() if rounding == "up" else x.round())
        return CompositeKSDTest(family, resolution=step, rounding=rounding, **QUICK), x, None

    return case


def _four_chains(holds):
    x = torch.stack([models.autoregression(250, 0.8) for _ in range(4)]) + (0 if holds else 0.4)
    return KSDTest(D.Normal(0.0, 1.0), chains=True, **QUICK), x, None


_GAMMA = DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)
_TWO_ANGLES = D.MixtureSameFamily(
    D.Categorical(torch.tensor([0.7, 0.3])), D.VonMises(torch.tensor([2.5, 0.5]), torch.tensor(3.0))
)
RECORDED = {
    "Gamma, shape 0.5": _on_grid(_GAMMA, 1, "up", D.Gamma(0.5, 0.1), D.LogNormal(1.0, 1.5)),
    "Gamma, shape 1": _on_grid(_GAMMA, 1, "up", D.Gamma(1.0, 0.1), D.LogNormal(2.0, 1.0)),
    "Beta": _on_grid(
        DistributionFamily(D.Beta, concentration1=1.0, concentration0=1.0),
        0.1,
        "nearest",
        D.Beta(2.0, 5.0),
        _TWO_BETAS,
    ),
    "von Mises": _on_grid(
        DistributionFamily(D.VonMises, loc=0.0, concentration=1.0),
        math.pi / 6,
        "nearest",
        D.VonMises(2.5, 2.0),
        _TWO_ANGLES,
    ),
    "four chains": _four_chains,
}


@noting_warnings
def model(name, holds, device):
    test, x, context = (CASES | RECORDED)[name](holds)
    extra = {} if context is None else {"context": context}
    return {"p": test(x.to(device), **extra).pvalue}


@noting_warnings
def features(kernel, count, device):
    base = {"Gaussian": GaussianKernel, "IMQ": IMQKernel, "Matérn": MaternKernel}[kernel]()
    chosen, x = (
        RandomFeatures(base, count, seed=int(torch.randint(2**31, ()))),
        normal(500, 2, device),
    )
    record = {"KSDTest": KSDTest(Gaussian(2), chosen, **QUICK)(x).pvalue}
    for name in ("recentered", "influence", "projected"):
        record[name] = CompositeKSDTest(Gaussian(2), None, chosen, bootstrap=name, **QUICK)(
            x
        ).pvalue
    return record


def _clusters(device):
    return normal(200, 2, device) + 8 * (normal(200, 1, device) > 0.4)


EDGES = {
    "Gaussian, d = 1, n = 30": lambda device: (Gaussian(1), normal(30, 1, device)),
    "Gaussian, d = 4, n = 50": lambda device: (Gaussian(4), normal(50, 4, device)),
    "Gaussian, d = 2, n = 200": lambda device: (Gaussian(2), normal(200, 2, device)),
    "two clusters 8 sd apart, n = 200": lambda device: (GaussianMixture(2, 2), _clusters(device)),
}


@noting_warnings
def schemes(name, device):
    family, x = EDGES[name](device)
    in_v_form = CompositeKSDTest(family, bootstrap="recentered", statistic="v", **QUICK)
    record = {"recentered, V": in_v_form(x).pvalue}
    for scheme in ("recentered", "influence", "projected", "taylor"):
        record[scheme] = CompositeKSDTest(family, bootstrap=scheme, **QUICK)(x).pvalue
    return record


def _line(n):
    context = torch.randn(n, 1)
    return context + torch.randn(n, 1), context


SMALL = {  # the family, its kernel, and n rows with their context
    "Gaussian, d = 1": (Gaussian(1), None, lambda n: (torch.randn(n, 1), None)),
    "Gaussian, d = 1, aggregate": (Gaussian(1), "aggregate", lambda n: (torch.randn(n, 1), None)),
    "Gaussian, d = 3": (Gaussian(3), None, lambda n: (torch.randn(n, 3), None)),
    "Gamma": (_GAMMA, None, lambda n: (D.Gamma(2.0, 1.0).sample((n,)), None)),
    "regression": (models.Regression(1), None, _line),
    "quartic Energy": (
        Energy(models.Quartic()),
        None,
        lambda n: (models.draw_from_energy(models.Quartic(-1.0, 0.0), n), None),
    ),
}
SMALL_RUNS = {
    **{("Gaussian, d = 1", n): 2000 for n in (20, 40, 100)},
    ("Gaussian, d = 1, aggregate", 40): 1000,
    **{("Gaussian, d = 3", n): 2000 for n in (40, 100)},
    ("Gamma", 20): 1000,
    ("regression", 20): 850,
    ("quartic Energy", 40): 150,
}


def small(name, n, device):
    family, kernel, draw = SMALL[name]
    x, context = draw(n)

    def run(bootstrap):
        test = CompositeKSDTest(family, None, kernel, bootstrap=bootstrap, **QUICK)
        return test(x.to(device), context=context)

    default = run(None)
    resampled = default if default.bootstrap == "recentered" else run("recentered")
    return {
        "default": default.pvalue,
        "recentered": resampled.pvalue,
        "recentered, with no warning": 1.0 if resampled.warnings else resampled.pvalue,
    }


@noting_warnings
def baselines(n, device):
    x, few = normal(n, 2, device), {"n_resamples": 39, "progress": False}
    return {
        "MMD, wild": MMDTest(Gaussian(2), **QUICK)(x).pvalue,
        "MMD, parametric": MMDTest(Gaussian(2), bootstrap="parametric", **few)(x).pvalue,
        "BFM": BFMTest(Gaussian(2))(x).pvalue,
    }


def half(device):
    """The mean of the statistic, and of each method's stand-in for it, for N(θ, 1) and ℓ = 1."""
    family, kernel, x = Gaussian(1, covariance=1.0), GaussianKernel(1.0), normal(500, 1, device)
    few, record = {"n_resamples": 19, "progress": False}, {}
    for name in ("recentered", "taylor", "published", "naive"):
        result = CompositeKSDTest(family, None, kernel, bootstrap=name, **few)(x)
        record |= {"the statistic": result.statistic, name: result.null_distribution.mean().item()}
    return record


def main():
    sections = ("gaussian", "aggregate", "model", "recorded", "features", "schemes")
    sections += ("small", "baselines", "half")
    arguments = options(__doc__, simulation=True, sections=sections)
    sizes = [(200, 1), (200, 2), (200, 4), (200, 10), (100, 1), (100, 2)]
    plans = {
        "gaussian": (gaussian, ["kernel", "n", "d"], {("default", *s): 2000 for s in sizes}),
        "aggregate": (gaussian, ["kernel", "n", "d"], {("aggregate", *s): 2000 for s in sizes[:4]}),
        "features": (
            features,
            ["kernel", "features"],
            dict.fromkeys([("Gaussian", 4), ("Gaussian", 128), ("IMQ", 32), ("Matérn", 32)], 1000),
        ),
        "schemes": (schemes, ["data"], {(name,): 1000 for name in EDGES}),
        "small": (small, ["family", "n"], SMALL_RUNS),
        "baselines": (baselines, ["n"], {(100,): 1000}),
    }
    for section in arguments.only:
        if section == "half":
            found = simulate(half, {(): 2000}, arguments)[()]
            means = [f"{mean(v):.2f} ± {stdev(v) / len(v) ** 0.5:.2f}" for v in found.values()]
            print_table(list(found), [means])
            continue
        if section in ("model", "recorded"):
            names = CASES if section == "model" else RECORDED
            cells = {(name, h): 1000 if h else 200 for name in names for h in (True, False)}
            found, rows = simulate(model, cells, arguments), []
            for name in names:
                pair = [found[name, holds] for holds in (True, False)]
                refused = " and ".join(str(len(cell.get("refused", []))) for cell in pair)
                rows.append([name, *(rate(cell["p"]) for cell in pair), refused])
            print_table(["model", "level", "power", "runs refused"], rows)
            print_warnings(found)
            continue
        run, labels, cells = plans[section]
        found = simulate(run, cells, arguments)
        names = [name for name in next(iter(found.values())) if name not in ("refused", "warnings")]
        print_table([*labels, *names], [[*c, *(rate(found[c][n]) for n in names)] for c in cells])
        print_warnings(found)
        if refused := sum(len(cell.get("refused", [])) for cell in found.values()):
            print(f"{refused} runs were refused with a FitError.")


if __name__ == "__main__":
    main()
