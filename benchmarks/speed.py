"""The time and memory of whole calls, on one thread. Times in one table are from one run."""

import copy
import time
import warnings
from functools import partial

import torch
from common import in_new_process, options, peak_megabytes, print_table, seconds
from flows import SPLITS, one_pass, trained_flow
from torch import distributions as D

import user_modules
from models import normal
from torchksd import CompositeKSDTest, KSDTest, Monitor, ReliabilityWarning, compare, criticize
from torchksd.estimators import Prefitted
from torchksd.families import Energy, Gaussian
from torchksd.kernels import ColumnKernel, RandomFeatures

# Each module's columns, or the network's hidden units.
MODULES = [
    ("gaussian_graph", 8),
    ("gaussian_graph", 20),
    ("torus_graph", 5),
    ("small_rbm", 11),
    ("student_columns", 16),
    ("cholesky_normal", 8),
    ("mixture_density_network", 2),
]


def beside(cost, unit):
    return f"{cost:.2f} s, {cost / unit:.1f}×"


def gaussians(device):
    """The composite test, beside one float64 product of n×n by n×B(d + 2)."""
    rows = []
    for n, d in ((500, 4), (1000, 50), (5000, 4)):
        x, left, right = (normal(n, width, device) for width in (d, n, 999 * (d + 2)))
        calls = [partial(CompositeKSDTest(Gaussian(d), kernel=k), x) for k in (None, "aggregate")]
        unit, *costs = seconds([partial(torch.matmul, left, right), *calls], 3, device)
        rows.append([f"{n:,}", d, *(beside(cost, unit) for cost in costs)])
    print_table(["n", "d", "default", "aggregate"], rows)


def modules(device):
    """The composite test of 1,000 rows, beside that of a `Gaussian` on the same rows."""
    cases = [(name, *getattr(user_modules, name)(1000, size), None) for name, size in MODULES]
    for hidden in (29, 60):
        network = Energy(user_modules.EnergyNetwork(4, hidden))
        cases.append(("energy network", network, torch.randn(1000, 4), None, Prefitted()))
    rows = []
    for name, family, x, context, estimator in cases:
        x, context = x.to(device), None if context is None else context.to(device)
        call = partial(CompositeKSDTest(family.to(device), estimator), x, context=context)
        yardstick = partial(CompositeKSDTest(Gaussian(x.shape[1])), x)
        count = sum(each.numel() for each in family.parameters())
        unit, cost = seconds([yardstick, call], 1 if count > 2000 else 3, device)
        rows.append([name, x.shape[1], f"{count:,}", beside(cost, unit)])
    print_table(["module", "d", "parameters", "time"], rows)


def flows(device):
    """Each call on 2,000 held-out rows, beside one forward and backward pass over them."""
    columns = []
    for name in SPLITS:
        flow, held_out = trained_flow(name)
        flow, x = flow.to(device), held_out[:2000].to(device)
        calls = {
            "a pass": partial(one_pass, flow, x),
            "compare": partial(compare, {"one": flow, "a copy": copy.deepcopy(flow)}, x),
            "a look": partial(Monitor(x), flow),
            "KSDTest": partial(KSDTest(flow), x),
            "criticize": partial(criticize, flow, x),
        }
        costs = seconds(list(calls.values()), 5, device)
        columns.append([beside(cost, costs[0]) for cost in costs])
    print_table(["call", *SPLITS], zip(calls, *columns, strict=True))


def composite(d, kernel, n, device):
    return partial(CompositeKSDTest(Gaussian(d), kernel=kernel), normal(n, d, device))


def regression(call, shift, n, device):
    """A normal for each row and five inputs. The rows are shifted where one input is high."""
    context = normal(n, 5, device).float()
    law = D.Normal(context[:, 0], 1.0)
    y = law.sample() + shift * (context[:, 1] > 0.5)
    rivals = {"it": law, "wider": D.Normal(context[:, 0], 1.1)}
    return partial(call, rivals if call is compare else law, y, context=context, rng=0)


LARGE = {
    "CompositeKSDTest, d = 1": partial(composite, 1, None),
    "RandomFeatures, d = 4": partial(composite, 4, RandomFeatures()),
    "ColumnKernel, d = 10": partial(composite, 10, ColumnKernel()),
    "criticize, a right regression": partial(regression, criticize, 0.0),
    "criticize, a wrong one": partial(regression, criticize, 0.4),
    "compare, two regressions": partial(regression, compare, 0.0),
}


def prepare():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ReliabilityWarning)


def _by_size(name, device):
    prepare()
    LARGE[name](3000, device)()  # loads all that torch needs
    before, row = peak_megabytes(device), [name]
    for n in (10_000, 100_000, 1_000_000):
        call, start = LARGE[name](n, device), time.perf_counter()
        call()
        row.append(f"{time.perf_counter() - start:.2f} s")
    return [*row, f"{peak_megabytes(device) - before:,.0f} MB"]


def large(device):
    rows = [in_new_process(_by_size, name, device) for name in LARGE]
    print_table(["call", "10,000", "100,000", "1,000,000", "growth of the peak"], rows)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (gaussians, modules, flows, large)}
    arguments = options(__doc__, sections=list(sections))
    for name in arguments.only:
        prepare()
        sections[name](arguments.device)
