"""What a release saves in tests/saved/<version>/, for later ones to open.

    PYTHONPATH=tests/examples python tests/release.py

It uses public names alone, so it runs against any release that is first on the path.
"""

import dataclasses
import importlib
import inspect
import json
import lzma
import pickle
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
import user_modules
from faults import pictures, shop
from models import Moments, NormalMMDCore, Quartic, Regression
from scipy import stats
from sklearn import mixture
from support import (
    SCHEMES,
    Location,
    Polynomial,
    Warped,
    fit_location,
    no_noise,
    normal,
    resamples,
    three_normals,
)
from torch import distributions as D

import torchksd
from torchksd import CompositeKSDTest, KSDTest, families, kernels, limit_law
from torchksd.baselines import BFMTest, MMDTest
from torchksd.datasets import load_faithful
from torchksd.diagnostics import diagnose
from torchksd.estimators import MinimumKSD, Prefitted
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    GaussianMixture,
    KernelExponentialFamily,
    LogDensity,
    Sampler,
    Score,
)
from torchksd.kernels import GaussianKernel, IMQKernel, RandomFeatures
from torchksd.ustat import UStatisticTest

SAVED = Path(__file__).parent / "saved"
MODULES = ["", ".kernels", ".families", ".estimators", ".diagnostics", ".ustat", ".baselines"]
MODULES += [".integrations", ".testing", ".datasets"]
N = 40
FEW = {"n_resamples": 19}
NEVER_PICKLED = {("0.1.0", "influence")}  # that release's diagnosis held a closure


def gamma():
    return DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)


def eruptions():
    return load_faithful()[:N, :1]


def scheme_values():
    """The statistic, then the replicates, of every scheme on given indices."""
    cases = {
        "Gaussian": (Gaussian(2), None, None, normal(N, 2)),
        "Gamma": (gamma(), None, GaussianKernel(), normal(N, 1).exp()),
        "basis": (KernelExponentialFamily(2), MinimumKSD(), IMQKernel(), normal(N, 1)),
    }
    results = {}
    for name, (family, estimator, kernel, x) in cases.items():
        for scheme in SCHEMES:
            for form in "uv":
                test = CompositeKSDTest(
                    family, estimator, kernel, bootstrap=scheme, statistic=form, n_resamples=4
                )
                given = None if scheme == "parametric" else resamples(4, N)
                results[f"{name}, {scheme}, {form}"] = test(x, rng=0, indices=given)
    results["fixed"] = KSDTest(Gaussian(2), GaussianKernel())(normal(N, 2), indices=resamples(4, N))
    return {name: [r.statistic, *r.null_distribution.tolist()] for name, r in results.items()}


MODULE_SIZES = {
    "gaussian_graph": 4,
    "torus_graph": 3,
    "small_rbm": 8,
    "student_columns": 3,
    "cholesky_normal": 4,
    "mixture_density_network": 2,
}


def module_values(name):
    """The statistic of a user's module, and then its replicates with real refits."""
    with torch.device("cpu"):
        torch.manual_seed(0)
        family, x, context = getattr(user_modules, name)(600, MODULE_SIZES[name])
        test = CompositeKSDTest(family, bootstrap="recentered", alpha=0.2)
        result = test(x, context=context, indices=resamples(4, 600))
    return [result.statistic, *result.null_distribution.tolist()]


def signatures():
    """Each public name's parameters, as (name, kind, default); None for an attribute."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torchksd{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                continue
            found[f"{module.__name__}.{name}"] = _parameters(value)
            for base in value.__mro__ if inspect.isclass(value) else ():
                for member in vars(base) if base.__module__.startswith("torchksd") else ():
                    if not member.startswith("_"):
                        key = f"{module.__name__}.{name}.{member}"
                        found[key] = _parameters(getattr(value, member))
    return found


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def stein_tests():
    """Tests with their data and context."""
    plane, line, context = normal(N, 2), normal(N, 1), normal(N, 1, seed=1)
    plain, mixed = GaussianKernel(), [IMQKernel() + Warped(), RandomFeatures(n_features=8)]
    torch.manual_seed(0)
    return {
        **{s: (CompositeKSDTest(Gaussian(2), bootstrap=s, **FEW), plane, None) for s in SCHEMES},
        "default": (KSDTest(Location(2), **FEW), plane, None),
        "aggregate": (KSDTest(Gaussian(2), "aggregate", **FEW), plane, None),
        "kernels": (KSDTest(Gaussian(2), mixed, statistic="v", **FEW), plane.float(), None),
        "chain": (
            KSDTest(D.Gamma(9.0, 3.0), plain, flip_probability=0.2, **FEW),
            eruptions(),
            None,
        ),
        "support": (CompositeKSDTest(gamma(), None, plain, **FEW), eruptions(), None),
        "mixture": (CompositeKSDTest(GaussianMixture(1, 2), None, plain, **FEW), eruptions(), None),
        "energy": (CompositeKSDTest(Energy(Quartic()), None, plain, **FEW), line, None),
        "linear": (CompositeKSDTest(Polynomial(), None, plain, **FEW), line, None),
        "ridge": (CompositeKSDTest(Polynomial(), MinimumKSD(None, 0.1), plain, **FEW), line, None),
        "function": (CompositeKSDTest(Location(), fit_location, plain, **FEW), line, None),
        "prefitted": (CompositeKSDTest(Location(), Prefitted(), plain, **FEW), line, None),
        "context": (CompositeKSDTest(Regression(1), None, plain, **FEW), line + context, context),
    }


def readings(diagnosis, x, context):
    """All that a diagnosis tells."""
    witness = diagnosis.witness(x[:6], context=None if context is None else context[:6])
    return {
        "row_shares": diagnosis.row_shares,
        "values": witness.values,
        "lower": witness.lower,
        "upper": witness.upper,
    }


def objects():
    saved = {"tests": {}, "diagnoses": {}}
    for name, (test, x, context) in stein_tests().items():
        diagnosis = diagnose(test, x, rng=0, context=context)
        saved["tests"][name] = (test, x, {"context": context}, diagnosis.result)
        if (torchksd.__version__, name) in NEVER_PICKLED:
            continue
        fresh = pickle.dumps(diagnosis)  # before any part of it is computed and kept
        saved["diagnoses"][name] = (fresh, x, context, readings(diagnosis, x, context))
    others = {
        "MMD": MMDTest(Gaussian(1), **FEW),
        "BFM": BFMTest(Gaussian(1)),
        "ustat": UStatisticTest(NormalMMDCore(), Moments(), **FEW),
    }
    for name, test in others.items():
        saved["tests"][name] = (test, normal(N), {}, test(normal(N), rng=0))
    if hasattr(torchksd, "criticize"):
        report = torchksd.criticize(Gaussian(2), load_faithful(), rng=0)
        saved["criticism"] = (report, str(report), report.to_dict())
    law = limit_law(Gaussian(1), normal(N))
    saved["limit"] = (law, law.sample(5, rng=0))
    return saved


def criticized():
    """A wrong model of each kind, with its data and options."""
    torch.manual_seed(0)
    line, plane, context = normal(200, 1), normal(200, 2), normal(200, 1, seed=1)
    table = pd.DataFrame(load_faithful().numpy(), columns=["eruption", "waiting"])
    stray = plane.index_fill(0, torch.tensor([7]), 9.0)
    counts = D.NegativeBinomial(3.0, 0.6).sample((200,))
    image = D.Independent(D.Normal(torch.zeros(2, 3, 3), 1.0), 3)
    angles = LogDensity(D.VonMises(0.0, 2.0), support="circle")
    return {
        "mixture": (GaussianMixture(2, 2), table, {}),
        "outlier": (Gaussian(2), stray, {}),
        "distribution": (D.Normal(0.0, 1.0), line + 1, {}),
        "counts": (DistributionFamily(D.Poisson, rate=1.0), counts, {}),
        "labels": (D.Categorical(torch.ones(3)), (line > 0).long(), {}),
        "energy": (Energy(Quartic()), 3 * line, {}),
        "bits": (Energy(torch.nn.Linear(2, 1)), plane > 1, {}),
        "score": (Score(torch.neg), plane + 1, {}),
        "sampler": (Sampler(D.Normal(torch.zeros(2), 1.0)), plane.cumsum(1), {}),
        "lambda": (Sampler(lambda n: torch.randn(n)), 2 * line, {}),
        "conditional": (Regression(1), line + context**2, {"context": context, "fit": True}),
        "rounded": (gamma(), (3 * line.exp()).round() + 4, {"resolution": 1}),
        "angles": (angles, line, {}),
        "images": (image, normal(100, 2, 3, 3) + 0.3, {}),
        "SciPy": (stats.norm(), line + 1, {}),
        "scikit-learn": (mixture.GaussianMixture().fit(plane.numpy()), plane + 1, {}),
    } | (outputs_criticized() if hasattr(families, "Ensemble") else {})


def outputs_criticized():
    """The kinds that release 0.3.0 added."""
    y, logits = normal(200, 3), 2 * normal(10, 30, 8)
    tokens = D.Categorical(logits=2 * logits).sample()
    quantiles = torch.tensor([-0.5, 0.0, 0.5]).expand(200, 3, 3)
    generated = families.Generated(shop(400).replace("pro", "Pro"))
    sampled = families.Denoiser(no_noise, schedule="sigma", sample=three_normals)
    return {
        "a law for each row": (D.Normal(y[:, 0], 1.0), y[:, 1], {"context": y[:, 2]}),
        "ensemble": (families.Ensemble(normal(10, 200, 3, seed=1)), 2 * y, {}),
        "quantiles": (families.Quantiles(quantiles, [0.1, 0.5, 0.9]), y, {}),
        "generated": (generated, shop(200), {"nan_policy": "keep"}),
        "sequences": (families.Autoregressive(logits), tokens, {}),
        "denoiser": (families.Denoiser(no_noise, schedule="sigma"), y, {}),
        "pictures": (families.Generated(pictures(200)), pictures(40) + 0.1, {}),
        "a law's draws": (D.MultivariateNormal(0 * y, torch.eye(3).to(y)), 2 * y, {"mask": y < 1}),
        "steps": (families.Autoregressive(D.Normal(0 * y, 1.0)), y.cumsum(1), {}),
        "denoiser and sampler": (sampled, 2 * y, {}),
        "groups": (D.Normal(0.0, 1.0), y[:, 0] + 1, {"groups": torch.arange(200) // 4}),
        "features": (Gaussian(3, 0.0, 1.0), y.abs(), {"features": {"sum": lambda x: x.sum(1)}}),
    }


def criticisms():
    """Each report, with its text, its numbers, its findings' fields and its plot's labels."""
    saved = {}
    for name, (model, x, options) in criticized().items():
        report = torchksd.criticize(model, x, rng=0, n_resamples=199, **options)
        assert report.findings, name
        findings = [dataclasses.asdict(finding) for finding in report.findings]
        panels = [ax.get_xlabel() for ax in report.plot().axes]
        saved[name] = (report, str(report), report.to_dict(), findings, panels)
        plt.close("all")
    return saved


def compared():
    """Models to compare by each score and with each option, with their data."""
    y, c, plane = normal(200), normal(200, seed=1), normal(200, 2)
    laws = {"near": D.Normal(0 * c, 1.0), "far": D.Normal(c, 1.0)}
    draws = {1: families.Ensemble(normal(8, 200)), 2: families.Ensemble(normal(8, 200, seed=2) + 1)}
    quantiles = families.Quantiles(torch.tensor([-1.0, 0, 1]).expand(200, 3), [0.2, 0.5, 0.8])
    rows = {"a": families.Generated(normal(300, 2, seed=2)), "b": Gaussian(2, 1.0, 1.0)}
    logits = normal(10, 20, 4)
    texts = {"a": families.Autoregressive(logits), "b": families.Autoregressive(3 * logits)}
    denoiser = families.Denoiser(no_noise, schedule="sigma")
    return {
        "crps": (draws, y, {}),
        "pinball": ({"quantiles": quantiles, "law": laws["far"]}, y, {}),
        "energy": (rows, plane, {}),
        "hyvarinen": ({"energy": Energy(Quartic()), "normal": D.Normal(0.0, 1.0)}, y, {}),
        "denoising": ({"alone": denoiser}, plane, {}),
        "tokens": (texts, D.Categorical(logits=logits).sample(), {}),
        "fitted": ({"one": Gaussian(1), "two": GaussianMixture(1, 2)}, load_faithful()[:, 1], {}),
        "own score": (laws, y, {"score": lambda law, x: (law.mean - x).abs()}),
        "infinite": ({"line": D.Normal(0.0, 1.0), "half": D.Exponential(1.0)}, y, {}),
        "censored": (laws, y.clamp_max(1), {"censored": y > 1}),
        "weights and groups": (laws, y, {"weights": c.exp(), "groups": torch.arange(200) // 4}),
    }


def every_result():
    """Reports and comparisons of every kind, each with its text and its JSON file's contents."""
    y, c = normal(200), normal(200, seed=1)
    wide, heaped = D.Normal(0.0, 2.0), (8 * normal(2000)).round() / 8 + normal(2000, seed=1) / 200
    reports = criticized() | {
        "weights": (wide, y, {"weights": c.exp(), "tolerance": 0.05}),
        "censored": (wide, y.clamp_max(1), {"censored": y > 1}),
        "passed": (D.Normal(0.0, 1.0), y, {}),
        "undecided": (D.Normal(0.0, 1.0), y, {"tolerance": 0.02}),
        "within": (D.Normal(0.0, 1.0), normal(2000), {"tolerance": 0.3}),
        "positive": (D.LogNormal(0.0, 1.0), 2 * y.exp(), {}),
        "heaps": (D.Normal(0.0, 1.0), heaped, {}),
    }
    saved = {}
    for call, cases in ((torchksd.criticize, reports), (torchksd.compare, compared())):
        for name, (model, x, options) in cases.items():
            result = call(model, x, rng=0, **options)
            with tempfile.TemporaryDirectory() as folder:
                result.save(Path(folder, "result.json"))
                document = Path(folder, "result.json").read_text()
            saved[f"{call.__name__}, {name}"] = (result, str(result), document)
    return saved


def more_diagnoses():
    """Those that hold what `objects` does not: chains, a grid, omitted rows, a law for each row."""
    line, means = normal(N), normal(N, seed=1)
    holes = line.index_fill(0, torch.tensor([3]), torch.nan)
    cases = {
        "chains": (KSDTest(Gaussian(1), chains=True, **FEW), line.view(4, -1)),
        "rounded": (CompositeKSDTest(gamma(), resolution=0.5, **FEW), (2 * line.exp()).ceil() / 2),
        "omitted": (KSDTest(Gaussian(1), nan_policy="omit", **FEW), pd.Series(holes, name="y")),
        "by row": (KSDTest(D.Normal(means, 1.0), **FEW), line + means),
        "angles": (KSDTest(D.VonMises(0.0, 2.0), **FEW), line),
    }
    saved = {}
    for name, (test, x) in cases.items():
        diagnosis = diagnose(test, x, rng=0)
        saved[name] = (pickle.dumps(diagnosis), diagnosis.row_shares, str(diagnosis))
    return saved


def state_dicts():
    return {name: test.state_dict() for name, (test, _, _) in stein_tests().items()}


def watched():
    """A monitor after three looks, of which the second was best."""
    model, monitor = Gaussian(2), torchksd.Monitor(normal(200, 2), patience=2, misfit=True)
    for mean in (1.0, 0.1, 0.5):
        model.mean.data.fill_(mean)
        monitor(model)
    return monitor


def new_in_0_5():
    monitor = watched()
    x, test = normal(N, 3), CompositeKSDTest(Gaussian(3), kernel=kernels.ColumnKernel(), **FEW)
    diagnosis = diagnose(test, x, rng=0)
    return {
        "monitor": (monitor, monitor.state_dict(), [str(look) for look in monitor.history]),
        "columns": (test, x, pickle.dumps(diagnosis), diagnosis.result, diagnosis.row_shares),
    }


def comparison():
    y, c = normal(400), normal(400, seed=1)
    laws = {"line": D.Normal(c, 1.0), "level": D.Normal(0 * c, 1.5), "wide": D.Normal(c, 1.1)}
    return torchksd.compare(laws, y + c * (c < 1), context=c, rng=0)


def save_files(folder):
    """A report and a comparison, as JSON and as pickles, with the text that each printed."""
    model, x, options = criticized()["a law for each row"]
    results = [torchksd.criticize(model, x, tolerance=0.1, rng=0, **options), comparison()]
    for result in results:
        result.save(folder / f"{type(result).__name__}.json")
    (folder / "results.pkl").write_bytes(pickle.dumps([(each, str(each)) for each in results]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchksd.ReliabilityWarning)
    folder = SAVED / torchksd.__version__
    folder.mkdir(exist_ok=True)
    modules = {name: module_values(name) for name in MODULE_SIZES}
    tables = {"schemes": scheme_values(), "signatures": signatures(), "modules": modules}
    for name, values in tables.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pkl").write_bytes(pickle.dumps(objects()))
    (folder / "criticisms.pkl").write_bytes(pickle.dumps(criticisms()))
    save_files(folder)
    more = {"results": every_result(), "diagnoses": more_diagnoses(), "states": state_dicts()}
    more |= new_in_0_5() if hasattr(torchksd, "Monitor") else {}
    (folder / "more.pkl.xz").write_bytes(lzma.compress(pickle.dumps(more)))
