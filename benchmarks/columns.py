"""What the column kernels of `kernel="aggregate"` gain and cost, and whether they name the column.

"Joint kernels" is the aggregate of 0.4.0, which has no column kernels. Times are on one thread.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import flows
import torch
from common import options, peak_megabytes, print_table, rate, seconds, simulate
from torch import distributions as D

import models
from models import normal
from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning
from torchksd._ksd.kernel_choice import JOINT_ONLY
from torchksd.families import DistributionFamily, Energy, Gaussian, LogDensity
from torchksd.kernels import ColumnKernel

QUICK = {"kernel": "aggregate", "n_resamples": 199, "progress": False}
KERNELS = {"default": None, "joint kernels": JOINT_ONLY, "aggregate": "aggregate"}


def laplace(*shape):
    return D.Laplace(0.0, 0.5**0.5).sample(shape)


def chained(d):
    """Each column has correlation 0.8 with the one before it."""
    return 0.8 ** (torch.arange(d)[:, None] - torch.arange(d)).abs().double()


def _halved():
    x = torch.randn(500, 100)
    x[:, 0] *= 0.5**0.5
    return Gaussian(100), x


def _rbm():
    rbm, x = models.large_rbm(0.02, 1000)
    return Energy(rbm), x


WIDE = {
    "Laplace columns, d = 100": lambda: (Gaussian(100), laplace(500, 100)),
    "one variance halved, d = 100": _halved,
    "Laplace innovations, correlated 0.8, d = 50": lambda: (
        Gaussian(50, 0.0, chained(50)),
        laplace(500, 50) @ torch.linalg.cholesky(chained(50)).float().T,
    ),
    "rotated Laplace columns, d = 50": lambda: (
        Gaussian(50),
        laplace(500, 50) @ torch.linalg.qr(torch.randn(50, 50))[0],
    ),
    "every mean off by 0.05, d = 50": lambda: (Gaussian(50), torch.randn(300, 50) + 0.05),
    "an RBM with weight noise 0.02, d = 50": _rbm,
    "Gamma, shape 5.3 for 5": lambda: (D.Gamma(5.0, 0.2), D.Gamma(5.3, 0.2).sample((500,))),
}


def wide(name, device):
    model, x = WIDE[name]()
    tests = {key: KSDTest(model, kernel, progress=False) for key, kernel in KERNELS.items()}
    return {key: test(x.to(device)).pvalue for key, test in tests.items()}


def power(arguments):
    found = simulate(wide, {(name,): 200 for name in WIDE}, arguments)
    rows = [[*cell, *(rate(each[key]) for key in KERNELS)] for cell, each in found.items()]
    print_table(["a fixed model, against", *KERNELS], rows)


def _fixed(model, n):
    return KSDTest(model, **QUICK), model.sample((n,)), {}


def _fitted(family, x, **extra):
    return CompositeKSDTest(family, **QUICK), x, extra


def _projected(family, x):
    return CompositeKSDTest(family, bootstrap="projected", **QUICK), x, {}


def _student(df, d):
    return D.Independent(D.StudentT(torch.full((d,), df)), 1)


def _normal_columns(d):
    return DistributionFamily(D.Normal, loc=torch.zeros(d), scale=torch.ones(d))


def _student_columns():
    family = DistributionFamily(
        D.StudentT, ["df"], df=3.0, loc=torch.zeros(10), scale=torch.ones(10)
    )
    return _fitted(family, _student(3.0, 10).sample((500,)))


def _flow():
    flow = flows.checkpoints("diamonds")[0][800]
    return KSDTest(flow, **QUICK), flow().sample((500,)), {}


def _conditional():
    context = torch.randn(300, 2)
    model = LogDensity(lambda c: D.Independent(D.Normal(c.repeat(1, 5), 1.0), 1))
    return (
        KSDTest(model, **QUICK),
        context.repeat(1, 5) + torch.randn(300, 10),
        {"context": context},
    )


def _weighted():
    x = 1.1 * torch.randn(400, 10)
    return _fitted(Gaussian(10), x, weights=(x.square().sum(1) * (1.1**-2 - 1) / 2).exp())


def _chains():
    x = torch.stack([models.autoregression(1000, 0.5) for _ in range(10)], 1)
    return KSDTest(Gaussian(10), flip_probability="auto", **QUICK), x, {}


TRUE = {
    "fixed normal, d = 1": lambda: _fixed(Gaussian(1), 200),
    "fixed normal, d = 10": lambda: _fixed(Gaussian(10), 200),
    "fixed normal, d = 100": lambda: _fixed(Gaussian(100), 500),
    "fitted Gaussian, d = 1": lambda: _fitted(Gaussian(1), torch.randn(200, 1)),
    "fitted Gaussian, d = 10": lambda: _fitted(Gaussian(10), torch.randn(200, 10)),
    "fitted means and scales, d = 100": lambda: _fitted(
        _normal_columns(100), torch.randn(500, 100)
    ),
    "fitted Gaussian, projected, d = 10": lambda: _projected(Gaussian(10), torch.randn(200, 10)),
    "fixed t₃ columns, d = 10": lambda: _fixed(_student(3.0, 10), 500),
    "fixed Cauchy columns, d = 10": lambda: _fixed(_student(1.0, 10), 500),
    "fitted t₃ columns, d = 10": _student_columns,
    "a flow trained on diamonds, d = 7": _flow,
    "a context, d = 10": _conditional,
    "importance weights, fitted, d = 10": _weighted,
    "an AR(1) chain, d = 10": _chains,
}


def true_model(name, device):
    test, x, extra = TRUE[name]()
    result = test(x.to(device), **{key: value.to(device) for key, value in extra.items()})
    return {"test": result.pvalue, "column": min(result.column_pvalues.values())}


def level(arguments):
    found = simulate(true_model, {(name,): 1000 for name in TRUE}, arguments)
    rows = [
        [*cell, len(each["test"]), rate(each["test"]), rate(each["column"])]
        for cell, each in found.items()
    ]
    print_table(["a true model", "runs", "level", "some column's p ≤ α"], rows)


# Each has n and d, the test, and the faulty column's values.
FAULTS = {
    "variance halved, d = 100": (500, 100, "fixed", lambda n: 0.5**0.5 * torch.randn(n)),
    "mean off by 0.3, d = 30": (300, 30, "fixed", lambda n: torch.randn(n) + 0.3),
    "mean off by 0.2, d = 30": (300, 30, "fixed", lambda n: torch.randn(n) + 0.2),
    "Laplace, fitted, d = 10": (500, 10, "fitted", laplace),
    "exponential, fitted, d = 10": (500, 10, "fitted", lambda n: -torch.rand(n).log()),
    "exponential, projected, d = 10": (500, 10, "projected", lambda n: -torch.rand(n).log()),
}


def one_fault(name, device):
    n, d, how, draw = FAULTS[name]
    x, faulty = torch.randn(n, d), int(torch.randint(d, ()))
    x[:, faulty] = draw(n)
    scheme = {"bootstrap": "projected"} if how == "projected" else {}
    kind = KSDTest if how == "fixed" else CompositeKSDTest
    result = kind(Gaussian(d), kernel="aggregate", progress=False, **scheme)(x.to(device))
    if not result.reject:
        return {"test": result.pvalue}
    others = list(result.column_pvalues.values())
    return {"test": result.pvalue, "right": others.pop(faulty), "another": min(others)}


def naming(arguments):
    found = simulate(one_fault, {(name,): 300 for name in FAULTS}, arguments)
    rows = [
        [*cell, *(rate(each.get(key, [1.0])) for key in ("test", "right", "another"))]
        for cell, each in found.items()
    ]
    print_table(["one column's fault", "power", "that column named", "another named"], rows)


def speed(arguments):
    rows = []
    for n, d in ((200, 2), (200, 10), (500, 4), (2000, 4), (1000, 20), (500, 100), (20_000, 1)):
        x, row = normal(n, d, arguments.device), [f"{n:,}", d]
        for kind in (KSDTest, CompositeKSDTest):
            family = Gaussian(d, covariance=1.0) if d * d > n else Gaussian(d)
            tests = [kind(family, kernel=k, progress=False) for k in (JOINT_ONLY, "aggregate")]
            old, new = seconds([partial(test, x) for test in tests], 3, arguments.device)
            row.append(f"{new:.2f} s, {new / old:.2f}×")
        rows.append(row)
    print_table(["n", "d", "KSDTest", "CompositeKSDTest"], rows)


def context(arguments):
    """`ColumnKernel()` on the same rows and model, with a context and without."""
    x, rows = normal(2000, 10, arguments.device), []
    model = LogDensity(lambda x, context=None: -x.square().sum(1) / 2)
    test = KSDTest(model, ColumnKernel(), progress=False)
    for width in (1, 3, 20):
        calls = partial(test, x), partial(test, x, context=normal(len(x), width, x.device))
        without, given = seconds(calls, 5, arguments.device)
        rows.append([width, f"{given:.2f} s, {given / without:.1f}×"])
    print_table(["columns of context", "KSDTest, n = 2,000, d = 10"], rows)


def _alone(kind, n, memory, device):
    """In a fresh process, after a small call has loaded all that torch needs."""
    torch.set_num_threads(1)
    test = kind(Gaussian(10), kernel=ColumnKernel(), max_memory=memory, progress=False)
    x = normal(n, 10, device)
    test(x[:3000])
    before, start = peak_megabytes(device), time.perf_counter()
    test(x)
    taken, added = time.perf_counter() - start, peak_megabytes(device) - before
    return [kind.__name__, f"{n:,}", memory, f"{taken:.1f} s", f"{added:.0f} MB"]


def scale(arguments):
    rows = []
    for kind in (KSDTest, CompositeKSDTest):
        for n, memory in ((100_000, "512MiB"), (1_000_000, "512MiB"), (1_000_000, "64MiB")):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append(pool.submit(_alone, kind, n, memory, arguments.device).result())
    print_table(["`ColumnKernel()`, d = 10", "n", "max_memory", "time", "peak memory"], rows)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (power, level, naming, speed, context, scale)}
    arguments = options(__doc__, simulation=True, sections=list(sections))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ReliabilityWarning)
    for name in arguments.only:
        sections[name](arguments)
