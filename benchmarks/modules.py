"""Users' own modules in `CompositeKSDTest`: time, memory, level and power.

Times are on one thread, beside the built-in `Gaussian` on the same rows.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from common import options, peak_megabytes, print_table, rate, seconds, simulate

import user_modules
from torchksd import CompositeKSDTest, ReliabilityWarning
from torchksd.estimators import Prefitted
from torchksd.families import Energy, Gaussian

# The sizes at which each is timed: its columns, or the network's hidden units.
TIMED = {
    "gaussian_graph": (4, 8, 20),
    "torus_graph": (2, 5),
    "small_rbm": (4, 11),
    "student_columns": (1, 4, 16),
    "cholesky_normal": (2, 8),
    "mixture_density_network": (2, 5),
}
# The size at which each is simulated, and a fault that the test finds about half of the time.
SIMULATED = {
    "gaussian_graph": (4, 0.66),
    "torus_graph": (3, 0.5),
    "small_rbm": (6, 0.82),
    "student_columns": (3, 0.85),
    "cholesky_normal": (4, 0.66),
    "mixture_density_network": (2, 0.8),
}
# The fewest rows at which the default gives up refits.
FIRST_WITHOUT_REFITS = {
    ("gaussian_graph", 13): 400,
    ("small_rbm", 6): 400,
    ("student_columns", 3): 400,
    ("cholesky_normal", 4): 400,
    ("mixture_density_network", 2): 440,
}
# A first case, then ten times its rows, then ten times its parameters.
SCALED = {
    "gaussian_graph": ((1000, 8), (10_000, 8), (1000, 28)),
    "student_columns": ((1000, 4), (10_000, 4), (1000, 40)),
    "cholesky_normal": ((1000, 4), (10_000, 4), (1000, 15)),
    "network": ((1000, 17), (10_000, 17), (1000, 60)),
}


def build(name, n, size, device, fault=0.0, **options):
    """The test, and its call on the case's rows."""
    if name == "network":
        family, x, context = Energy(user_modules.EnergyNetwork(4, size)), torch.randn(n, 4), None
        options["estimator"] = Prefitted()
    else:
        family, x, context = getattr(user_modules, name)(n, size, fault)
    test = CompositeKSDTest(family.to(device), progress=False, **options)
    x, context = x.to(device), None if context is None else context.to(device)
    return test, partial(test, x, context=context)


def yardstick(call):
    x = call.args[0]
    return partial(CompositeKSDTest(Gaussian(x.shape[1]), progress=False), x)


def describe(name, test, call):
    n, d = call.args[0].shape
    return [name, f"{n:,}", d, f"{sum(p.numel() for p in test.parameters()):,}"]


def speed(arguments):
    cases = [(name, 1000, size) for name, sizes in TIMED.items() for size in sizes]
    rows = []
    for name, n, size in [*cases, ("network", 2000, 29)]:
        torch.manual_seed(1)
        test, call = build(name, n, size, arguments.device)
        unit, cost = seconds([yardstick(call), call], 3, arguments.device)
        times = [f"{unit:.2f} s", f"{cost:.2f} s", f"{cost / unit:.1f}×"]
        rows.append([*describe(name, test, call), call().bootstrap, *times])
    print_table(["module", "n", "d", "p", "scheme", "Gaussian", "the module", "ratio"], rows)


def _measure(name, n, size, device):
    """In a fresh process, after a small call has loaded all that torch needs."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ReliabilityWarning)
    torch.manual_seed(1)
    build(name, 500, 2, device, n_resamples=19)[1]()
    before = peak_megabytes(device)
    test, call = build(name, n, size, device)
    start = time.perf_counter()
    call()
    middle = time.perf_counter()
    added = peak_megabytes(device) - before
    yardstick(call)()
    cost, unit = middle - start, time.perf_counter() - middle
    return [*describe(name, test, call), f"{cost:.1f} s", f"{cost / unit:.1f}×", f"{added:.0f} MB"]


def scale(arguments):
    rows = []
    for name, cases in SCALED.items():
        for n, size in cases:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append(pool.submit(_measure, name, n, size, arguments.device).result())
    print_table(["module", "n", "d", "p", "time", "ratio", "peak memory"], rows)


def default(name, size, n, device, kernel=None):
    result = build(name, n, size, device, kernel=kernel, n_resamples=199)[1]()
    return {"pvalue": result.pvalue, result.bootstrap: 1}


def aggregated(name, size, n, device):
    return default(name, size, n, device, "aggregate")


def _levels(cells, arguments, run=default):
    rows = []
    for cell, found in simulate(run, dict.fromkeys(cells, 1000), arguments).items():
        pvalues = found.pop("pvalue")
        ran = ", ".join(f"{name}: {len(runs)}" for name, runs in found.items())
        rows.append([*cell, rate(pvalues), ran])
    print_table(["module", "size", "n", "level", "runs"], rows)


def level(arguments):
    _levels([(name, size, 500) for name, (size, _) in SIMULATED.items()], arguments)


def aggregate(arguments):
    _levels([(name, size, 500) for name, (size, _) in SIMULATED.items()], arguments, aggregated)


def switch(arguments):
    _levels([(*case, n) for case, n in FIRST_WITHOUT_REFITS.items()], arguments)


def against_refits(name, size, fault, device):
    """Both on the same rows. A score that is linear in θ gets exact refits anyway."""
    test, call = build(name, 500, size, device, fault, n_resamples=99)
    result = call()
    if result.bootstrap == "recentered":
        return {"default": result.pvalue, "refits": result.pvalue}
    refitted = CompositeKSDTest(test.family, bootstrap="recentered", n_resamples=99)
    return {"default": result.pvalue, "refits": refitted(*call.args, **call.keywords).pvalue}


def power(arguments):
    cells = {(name, *setting): 200 for name, setting in SIMULATED.items()}
    rows = [
        [*cell, len(found["default"]), rate(found["default"]), rate(found["refits"])]
        for cell, found in simulate(against_refits, cells, arguments).items()
    ]
    print_table(["module", "size", "fault", "runs", "the default", "real refits"], rows)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (speed, scale, level, aggregate, switch, power)}
    arguments = options(__doc__, simulation=True, sections=list(sections))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ReliabilityWarning)
    for name in arguments.only:
        sections[name](arguments)
