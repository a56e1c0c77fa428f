"""Memory, a million rows by low rank and by features, the power of random features, and two ranks.

Each memory figure comes from a fresh process, as its peak resident size (Linux).
"""

import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
import torch.distributed as dist
from common import normal, options, print_table, rate, seconds, simulate, two_bumps

from torchksd import CompositeKSDTest, KSDTest, ksd
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel, RandomFeatures

D, QUIET = 4, {"n_resamples": 199, "progress": False}


def _peak_megabytes(device):
    if torch.device(device).type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def _measure(name, n, d, features, repeats, device):
    """The median time, the peak memory above the imports, and the whole process's peak."""
    before = _peak_megabytes(device)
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
    return sorted(times)[repeats // 2], _peak_megabytes(device) - before, _peak_megabytes(device)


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
        [*c, cells[c], *(rate(found[c][n]) if n in found[c] else "–" for n in names)] for c in cells
    ]
    print_table(["n = 2,000", "runs", *names], rows)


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
        section.__name__: section for section in (exact, low_rank, million, features, ranks)
    }
    chosen = options(__doc__, simulation=True, sections=list(sections))
    for section in chosen.only:
        sections[section](chosen)
