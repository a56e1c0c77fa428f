"""What the default kernels gain: balanced scores, the aggregate's grid, and clusters."""

import flows
import torch
from common import options, print_table, rate, simulate
from torch import distributions as D

import models
from models import normal
from torchksd import CompositeKSDTest, KSDTest
from torchksd.diagnostics import diagnose
from torchksd.families import Energy, Gaussian, GaussianMixture, LogDensity
from torchksd.kernels import GaussianKernel

QUICK = {"n_resamples": 199, "progress": False}


def _shifted_gaussian(d, correlation, shift):
    def case(holds):
        covariance = torch.eye(d, dtype=torch.float64)
        covariance[0, 1] = covariance[1, 0] = correlation
        model = Gaussian(d, 0.0, covariance)
        x = model.sample(200)
        x[:, -1] += 0 if holds else shift
        return model, x

    return case


def _ridge(holds):
    """A flow's own draws along a thin ridge, beside a normal column."""
    flow = flows.checkpoints("ridge")[0][800]
    third = torch.randn(200, 1) + (0 if holds else 0.5)
    model = LogDensity(flow, lambda f, x: f().log_prob(x[:, :2]) - x[:, 2] ** 2 / 2, support="real")
    return model, torch.cat([flow().sample((200,)), third], 1)


def _rbm(noise):
    rbm, x = models.large_rbm(noise, 1000)
    return Energy(rbm), x


FRAMES = {
    "a shift of 0.25 beside a pair correlated 0.99, d = 3": _shifted_gaussian(3, 0.99, 0.25),
    "a shift of 0.5 beside such a pair, d = 20": _shifted_gaussian(20, 0.99, 0.5),
    "a shift of 0.5, independent columns, d = 20": _shifted_gaussian(20, 0.0, 0.5),
    "a shift of 0.5 beside a thin ridge, under a trained flow": _ridge,
    "an RBM with weight noise 0.02, d = 50": lambda holds: _rbm(0 if holds else 0.02),
}


def frame(name, holds, device):
    model, x = FRAMES[name](holds)
    kernels = {"default": None}
    if not holds:
        kernels |= {"by column": GaussianKernel(), "whitened": GaussianKernel(whiten=True)}
    return {key: KSDTest(model, k, **QUICK)(x.to(device)).pvalue for key, k in kernels.items()}


def balance(arguments):
    runs = {True: 400, False: 150}
    found = simulate(frame, {(name, h): runs[h] for name in FRAMES for h in runs}, arguments)
    columns = ["by column", "whitened", "default"]
    rows = [
        [name, *(rate(found[name, False][c]) for c in columns), rate(found[name, True]["default"])]
        for name in FRAMES
    ]
    print_table(["power against", *columns, "the default's level"], rows)


# The rates that Schrab, Guedj and Gretton (2022) publish for KSDAgg.
KSDAGG = {
    ("Gamma", 0.0): None,
    ("Gamma", 0.1): 0.17,
    ("Gamma", 0.2): 0.43,
    ("Gamma", 0.3): 0.75,
    ("Gamma", 0.4): 0.915,
    ("RBM", 0.0): None,
    ("RBM", 0.01): 0.31,
    ("RBM", 0.02): 0.99,
    ("heaped", 0.07): None,
}


def grid(name, size, device):
    if name == "heaped":  # on multiples of 0.5, with that much jitter
        x = (2 * normal(200, 1, device)).round() / 2 + size * normal(200, 1, device)
        return {"p": CompositeKSDTest(Gaussian(1), None, "aggregate", progress=False)(x).pvalue}
    model, x = _rbm(size) if name == "RBM" else (D.Gamma(5.0, 0.2), None)
    x = D.Gamma(5 + size, 0.2).sample((500,)) if x is None else x
    return {"p": KSDTest(model, "aggregate", progress=False)(x.to(device)).pvalue}


def aggregate(arguments):
    runs = {"Gamma": 500, "RBM": 200, "heaped": 200}
    found = simulate(grid, {cell: runs[cell[0]] for cell in KSDAGG}, arguments)
    rows = [
        [name, f"{size:g}", len(each["p"]), rate(each["p"]), KSDAGG[name, size] or "–"]
        for (name, size), each in found.items()
    ]
    print_table(["data", "fault", "runs", '`"aggregate"`', "KSDAgg"], rows)


def mixture(components, device):
    shape = (200, 2)
    noise = torch.randn(shape) if components == "normal" else D.Laplace(0.0, 0.5**0.5).sample(shape)
    x = noise.to(device, torch.float64) + 8 * (normal(200, 1, device) > 0.4)
    return {
        name: CompositeKSDTest(GaussianMixture(2, 2), bootstrap=name, **QUICK)(x).pvalue
        for name in ("recentered", "projected")
    }


def clusters(arguments):
    found = simulate(mixture, {("normal",): 1000, ("Laplace",): 200}, arguments)
    rows = [[*cell, *(rate(found[cell][s]) for s in ("recentered", "projected"))] for cell in found]
    print_table(["components", "`recentered`", "`projected`"], rows)


def explained(fault, device):
    flow = flows.checkpoints("diamonds" if fault == "shift" else "ridge")[0][800]
    x = flow().sample((500 if fault == "shift" else 1000,))
    column = int(torch.randint(x.shape[1], ()))
    if fault == "shift":
        x[:, column] += 0.5 * x[:, column].std()
    else:
        x[:10] = x.amin(0) + (x.amax(0) - x.amin(0)) * torch.rand(10, 2)
    found = diagnose(KSDTest(flow, **QUICK), x.to(device))
    if fault == "shift":
        return {"share": float(next(iter(found.coordinate_shares)) == f"x{column}")}
    return {"share": sum(row < 10 for row in found.worst_rows(10)) / 10}


def diagnostics(arguments):
    found = simulate(explained, {("shift",): 100, ("junk",): 50}, arguments)
    means = [sum(cell["share"]) / len(cell["share"]) for cell in found.values()]
    print_table(["the shifted column has the largest share", "junk among the worst rows"], [means])


if __name__ == "__main__":
    sections = {s.__name__: s for s in (balance, aggregate, clusters, diagnostics)}
    chosen = options(__doc__, simulation=True, sections=list(sections))
    for section in chosen.only:
        sections[section](chosen)
