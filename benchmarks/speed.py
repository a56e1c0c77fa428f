"""Times of whole calls, each as a ratio to a yardstick timed in the same run."""

import time
import warnings
from functools import partial
from unittest.mock import patch

import torch
from common import options, print_table, seconds

from models import normal
from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning
from torchksd._ksd.radial import RadialTerm
from torchksd.families import DistributionFamily, Gaussian

RUNS = 5
LOW_RANK_ROWS = 20_000
BLOCK_ROWS = 1000


def yardstick(n, d, resamples, device, rows=None):
    """One float64 product of n×n by n×B(d + 2), or only its first `rows` rows."""
    left = normal(rows or n, n, device)
    right = normal(n, resamples * (d + 2), device)
    return lambda: left @ right


def product(device):
    """The composite Gaussian test where it visits every pair of rows."""
    rows = []
    for n, d, resamples in ((500, 4, 200), (1000, 50, 999), (5000, 4, 999)):
        x = normal(n, d, device)
        test = CompositeKSDTest(Gaussian(d), n_resamples=resamples, progress=False)
        calls = [yardstick(n, d, resamples, device), partial(test, x), partial(test, x.float())]
        unit, *times = seconds(calls, RUNS, device)
        cells = [f"{1e3 * t:,.0f} ms, {t / unit:.2f}×" for t in times]
        rows.append([f"{n:,}", d, resamples, f"{1e3 * unit:,.1f} ms", *cells])
    print_table(["n", "d", "B", "the product", "float64 test", "float32 test"], rows)


def hard_data(d, device):
    """Normal rows, Cauchy rows, and four clusters of sd 1 whose centres have sd 20."""
    x = normal(LOW_RANK_ROWS, d, device)
    centers = 20 * normal(4, d, device)
    return {
        "normal": x,
        "Cauchy": x / normal(LOW_RANK_ROWS, 1, device),
        "clusters": x + centers.repeat(LOW_RANK_ROWS // 4, 1),
    }


def low_rank(device):
    """The same test at n = 20,000 and B = 999. The product is timed on one block of its rows."""
    rows = []
    for d in (1, 2):
        test = CompositeKSDTest(Gaussian(d), progress=False)
        calls = [partial(test, x) for x in hard_data(d, device).values()]
        block = yardstick(LOW_RANK_ROWS, d, 999, device, BLOCK_ROWS)
        unit, *times = seconds([block, *calls], RUNS, device)
        unit *= LOW_RANK_ROWS / BLOCK_ROWS
        rows.append([d, f"{unit:.0f} s", *(f"{t:.2f} s, {t / unit:.3f}×" for t in times)])
    print_table(["d", "the product", "normal", "Cauchy", "clusters"], rows)


def agreement(device):
    """The largest gap between those tests and the same by every pair, in sds of the null."""
    rows, few = [], {"n_resamples": 49, "progress": False}
    for d in (1, 2):
        test = CompositeKSDTest(Gaussian(d), **few)
        for name, x in hard_data(d, device).items():
            # Under this limit the test is refused unless it runs by low rank.
            found = CompositeKSDTest(Gaussian(d), max_exact_rows=1, **few)(x, rng=0)
            with patch.object(RadialTerm, "cheapest", lambda term, locations, load: term):
                expected = test(x, rng=0)
            spread = float(expected.null_distribution.std())
            statistic = abs(found.statistic - expected.statistic)
            replicates = float((found.null_distribution - expected.null_distribution).abs().max())
            rows.append([d, name, f"{statistic / spread:.0e}", f"{replicates / spread:.0e}"])
    print_table(["d", "data", "statistic", "worst replicate"], rows)


def aggregate(device):
    """`kernel="aggregate"` beside the default kernel, with B = 999."""
    rows = []
    for n, d in ((500, 4), (2000, 4), (20_000, 1)):
        x = normal(n, d, device)
        row = [f"{n:,}", d]
        for kind in (KSDTest, CompositeKSDTest):
            tests = [kind(Gaussian(d), kernel=k, progress=False) for k in (None, "aggregate")]
            one, many = seconds([partial(test, x) for test in tests], RUNS, device)
            row.append(f"{many:.2f} s, {many / one:.1f}×")
        rows.append(row)
    print_table(["n", "d", "KSDTest", "CompositeKSDTest"], rows)


def scipy(device):
    """Student's t with three fitted parameters, n = 500, B = 999."""
    from scipy import stats

    x = torch.distributions.StudentT(5.0).sample((500,)).to(device, torch.float64)
    family = DistributionFamily(torch.distributions.StudentT, df=3.0, loc=0.0, scale=1.0)
    names = ("recentered", "influence")
    tests = [CompositeKSDTest(family, bootstrap=name, progress=False) for name in names]
    times = seconds([lambda test=test: test(x) for test in tests], 9, device)
    start = time.perf_counter()
    stats.goodness_of_fit(stats.t, x.cpu().numpy(), n_mc_samples=999)
    unit = time.perf_counter() - start
    rows = [[n, f"{t:.3f} s", f"{unit / t:.0f}×"] for n, t in zip(names, times, strict=True)]
    print_table(["test", "time", "speed-up"], [["SciPy", f"{unit:.1f} s", "1×"], *rows])


def flow(device):
    """KSDTest on 512 rows in d = 32, beside one Adam step of the flow on those rows."""
    import zuko

    rows = []
    for kind in (zuko.flows.MAF, zuko.flows.NSF):
        model = kind(32, transforms=3, hidden_features=(64, 64)).to(device)
        x, test = normal(512, 32, device).float(), KSDTest(model, progress=False)
        optimizer = torch.optim.Adam(model.parameters(), lr=1e-5)

        def step(model=model, optimizer=optimizer, x=x):
            optimizer.zero_grad()
            (-model().log_prob(x).mean()).backward()
            optimizer.step()

        unit, cost = seconds([step, lambda test=test, x=x: test(x)], 51, device)
        times = [f"{1e3 * t:.1f} ms" for t in (unit, cost)]
        rows.append([kind.__name__, *times, f"{cost / unit:.1f}"])
    print_table(["flow", "training step", "KSDTest", "in steps"], rows)


if __name__ == "__main__":
    listed = (product, low_rank, agreement, aggregate, scipy, flow)
    sections = {section.__name__: section for section in listed}
    arguments = options(__doc__, sections=list(sections))
    warnings.simplefilter("ignore", ReliabilityWarning)
    for name in arguments.only:
        torch.manual_seed(0)
        sections[name](arguments.device)
