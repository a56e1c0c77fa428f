"""Large samples: memory, low rank, features, blocks of rows, `criticize`, and two ranks.

Each memory figure comes from a fresh process, as its peak resident size (Linux).
"""

import collections
import functools
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributions as distributions
from common import options, peak_megabytes, print_table, rate, seconds, simulate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from models import normal, two_bumps
from torchksd import CompositeKSDTest, KSDTest, criticize, ksd
from torchksd.families import DistributionFamily, Gaussian, Sampler
from torchksd.kernels import GaussianKernel, RandomFeatures
from waiting import waits

D, QUIET = 4, {"n_resamples": 199, "progress": False}


def _measure(name, n, d, features, repeats, device):
    """The median time, the peak memory above the imports, and the whole process's peak."""
    before = peak_megabytes(device)
    x = normal(n, d, device)
    kernel = RandomFeatures(GaussianKernel(whiten=name != "KSDTest")) if features else None
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        if name == "ksd, backward":
            ksd(Gaussian(d), x, kernel).backward()
        elif name == "KSDTest":
            KSDTest(Gaussian(d), kernel, **QUIET)(x)
        else:
            CompositeKSDTest(Gaussian(d), None, kernel, bootstrap=name, **QUIET)(x)
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2], peak_megabytes(device) - before, peak_megabytes(device)


def _in_new_process(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, *arguments).result()


def exact(arguments):
    rows = []
    for name in ("recentered", "KSDTest", "ksd, backward"):
        elapsed, added, _ = _in_new_process(name, 50_000, D, False, 1, arguments.device)
        rows.append([name, f"{elapsed:.0f} s", f"{added:.0f} MB"])
    print_table(["exact, n = 50,000", "time", "peak above the imports"], rows)


def _growth(title, d, features, runs, device):
    rows = []
    for name in ("recentered", "KSDTest", "influence", "projected"):
        small, _, _ = _in_new_process(name, 100_000, d, features, max(runs, 3), device)
        large, _, peak = _in_new_process(name, 1_000_000, d, features, runs, device)
        rows.append(
            [name, f"{small:.2f} s", f"{large:.1f} s", f"{large / small:.1f}×", f"{peak:,.0f} MB"]
        )
    print_table([title, "n = 100,000", "n = 1,000,000", "ratio", "whole process"], rows)


def low_rank(arguments):
    _growth("default kernel, d = 1", 1, False, 5, arguments.device)


def million(arguments):
    _growth("RandomFeatures", D, True, 1, arguments.device)


def feature_power(data, device):
    x = two_bumps(2000, D, 1.0 if data == "mixture, μ = 1" else 0, device)
    if data == "t, 30 degrees of freedom":
        x /= normal(2000, 30, device).square().mean(1, keepdim=True).sqrt()
    exact, seed = GaussianKernel(whiten=True), int(torch.randint(2**31, ()))
    kernels = {f"{m} features": RandomFeatures(exact, m, seed=seed) for m in (32, 128, 512)}
    kernels |= {} if data == "normal" else {"exact": exact}
    return {
        name: CompositeKSDTest(Gaussian(D), None, k, **QUIET)(x).pvalue
        for name, k in kernels.items()
    }


def features(arguments):
    cells = {("normal",): 400, ("mixture, μ = 1",): 200, ("t, 30 degrees of freedom",): 200}
    found, names = (
        simulate(feature_power, cells, arguments),
        ["32 features", "128 features", "512 features", "exact"],
    )
    rows = [
        [*cell, len(each[names[0]]), *(rate(each[n]) if n in each else "–" for n in names)]
        for cell, each in found.items()
    ]
    print_table(["n = 2,000", "runs", *names], rows)


SCHEMES = ("KSDTest", "influence", "projected", "recentered")


def _test(scheme, family, kernel, n_resamples):
    options = {"n_resamples": n_resamples, "progress": False}
    if scheme == "KSDTest":
        return KSDTest(family, kernel, **options)
    return CompositeKSDTest(family, None, kernel, bootstrap=scheme, **options)


def resamples(arguments):
    """What 100 times as many resamples cost, on a million rows."""
    x, rows = normal(1_000_000, D, arguments.device), []
    for scheme in SCHEMES:
        tests = [_test(scheme, Gaussian(D), RandomFeatures(), total) for total in (19, 1999)]
        calls = [functools.partial(test, x) for test in tests]
        few, many = seconds(calls, 1 if arguments.quick else 5, arguments.device)
        rows.append([scheme, f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.2f}×"])
    print_table(["RandomFeatures, n = 1,000,000", "B = 19", "B = 1,999", "ratio"], rows)


def _student(n, d, df, device):
    return normal(n, d, device) / normal(n, df, device).square().mean(1, keepdim=True).sqrt()


def block_level(data, device):
    n, kernel, schemes = 20_000, RandomFeatures(n_features=16), SCHEMES
    family, x = Gaussian(2), normal(n, 2, device)
    if data == "normal, sorted":
        x = x[x[:, 0].argsort()]
    if data == "t₅":  # `recentered` shares no counts here
        family = DistributionFamily(distributions.StudentT, df=5.0, loc=0.0, scale=1.0)
        x, schemes = _student(n, 1, 5, device), SCHEMES[:3]
    return {scheme: _test(scheme, family, kernel, 199)(x).pvalue for scheme in schemes}


def block_power(device):
    """Of the same data, with blocks and with a multiplier for each row."""
    x, kernel, record = _student(20_000, 2, 45, device), RandomFeatures(n_features=16), {}
    for name, most in (("blocks", 2000), ("rows", len(x))):
        with mock.patch("torchksd._ksd.resampling.MOST_UNSHARED_ROWS", most):
            for scheme in SCHEMES:
                record[scheme + name] = _test(scheme, Gaussian(2), kernel, 199)(x).pvalue
    return record


def blocks(arguments):
    cells = dict.fromkeys([("normal, sorted",), ("t₅",)], 1000)
    found = simulate(block_level, cells, arguments)
    rows = [
        [f"level: {cell[0]}", *(rate(found[cell][s]) if s in found[cell] else "–" for s in SCHEMES)]
        for cell in cells
    ]
    found = simulate(block_power, {(): 1000}, arguments)[()]
    rows += [
        [f"power against t₄₅, by {name}", *(rate(found[scheme + name]) for scheme in SCHEMES)]
        for name in ("blocks", "rows")
    ]
    print_table(["n = 20,000", *SCHEMES], rows)


def _time_criticism(n, d, repeats, device):
    """Of a normal as a sampler, as a density and fitted; and the process's peak memory."""
    x = normal(n, d, device).float()
    law = distributions.Independent(distributions.Normal(torch.zeros_like(x[0]), 1.0), 1)
    models = [Sampler(lambda count: law.sample((count,))), law, Gaussian(d)]
    calls = [functools.partial(criticize, model, x, progress=False) for model in models]
    return seconds(calls, repeats, device), peak_megabytes(device)


def criticism(arguments):
    """A `Sampler` skips the checks that need a density: `stein` and `density`."""
    rows = []
    for n, d in ((10_000, 64), (1_000_000, 4)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            job = pool.submit(_time_criticism, n, d, 1 if arguments.quick else 5, arguments.device)
            (base, *others), peak = job.result()
        ratios = [f"{each:.1f} s, {each / base:.2f}×" for each in others]
        rows.append([f"{n:,}", d, f"{base:.1f} s", *ratios, f"{peak:,.0f} MB"])
    print_table(["n", "d", "as a `Sampler`", "a normal", "fitted `Gaussian`", "peak memory"], rows)


class Operations(TorchDispatchMode):
    """Counts torch's operations, and those that would wait for a GPU, by their place."""

    def __init__(self):
        super().__init__()
        self.all, self.computing = collections.Counter(), collections.Counter()
        self.waiting, self.copying = collections.Counter(), collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        place = self.place()
        self.all[place] += 1
        self.computing[place] += not func.is_view
        self.waiting[place] += waits(func, args)
        return func(*args, **(kwargs or {}))

    @staticmethod
    def place():
        """The check that is running, or else the outermost step of `criticize`."""
        frame, files = sys._getframe(), []
        while frame is not None:
            files.append(frame.f_code.co_filename.replace(os.sep, "/"))
            frame = frame.f_back
        inside = [
            name.split("/_criticism/")[1] for name in reversed(files) if "/_criticism/" in name
        ]
        steps = [name for name in inside if name != "criticize.py"]
        return next((name for name in steps if name.startswith("checks/")), [*steps, "other"][0])


class Copies(TorchFunctionMode):
    """Adds the copies to the host, which reach no dispatcher when the tensor is there already."""

    def __init__(self, counted):
        super().__init__()
        self.counted = counted

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (torch.Tensor.tolist, torch.Tensor.cpu):
            self.counted.copying[self.counted.place()] += 1
        return func(*args, **(kwargs or {}))


def operations(arguments, d=8):
    import zuko

    torch.manual_seed(0)
    flow = zuko.flows.MAF(d, transforms=3, hidden_features=(64, 64)).to(arguments.device)
    x = flow().sample((20_000,))
    with Operations() as counted, Copies(counted):
        criticize(flow, x, rng=0, progress=False)
    columns = counted.all, counted.computing, counted.waiting, counted.copying
    rows = [[place, *(each[place] for each in columns)] for place, _ in counted.all.most_common()]
    rows.append(["the whole call", *(each.total() for each in columns)])
    header = ["operations", "not views", "operations that wait", "copies to the host"]
    print_table([f"a MAF, n = 20,000, d = {d}", *header], rows)


def _rank(rank, folder, device):
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    torch.manual_seed(0)
    x, family, pvalues = normal(3000, D, device), Gaussian(D), {}
    single = CompositeKSDTest(family, progress=False)
    shared = CompositeKSDTest(family, progress=False, process_group=dist.group.WORLD)

    def alone():
        if rank == 0:
            pvalues[1] = single(x, rng=0).pvalue
        dist.barrier()

    def together():
        pvalues[2] = shared(x.chunk(2)[rank], rng=0).pvalue

    times = seconds([alone, together], 5, device)
    if rank == 0:
        rows = [
            [k, f"{t:.2f} s", f"{times[0] / t:.2f}×", pvalues[k]] for k, t in enumerate(times, 1)
        ]
        print_table(["ranks, one thread each", "time", "speed-up", "p-value"], rows)
    dist.destroy_process_group()


def ranks(arguments):
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (folder, arguments.device), nprocs=2)


if __name__ == "__main__":
    sections = {
        section.__name__: section
        for section in (
            exact,
            low_rank,
            million,
            resamples,
            blocks,
            features,
            criticism,
            operations,
            ranks,
        )
    }
    chosen = options(__doc__, simulation=True, sections=list(sections))
    for section in chosen.only:
        sections[section](chosen)
