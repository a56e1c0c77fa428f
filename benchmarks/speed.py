"""Times of whole calls, each as a ratio to a yardstick timed in the same run."""

import time

import torch
from common import normal, options, print_table, seconds

from torchksd import CompositeKSDTest, KSDTest
from torchksd.families import DistributionFamily, Gaussian


def product(device):
    """The composite Gaussian test beside one float64 product of n×n by n×B(d + 2)."""
    rows, d = [], 4
    for n, resamples, repeats in ((500, 200, 101), (5000, 999, 5)):
        x = normal(n, d, device)
        narrow, left, right = (
            x.float(),
            normal(n, n, device),
            normal(n, resamples * (d + 2), device),
        )
        test = CompositeKSDTest(Gaussian(d), n_resamples=resamples, progress=False)
        calls = [
            lambda a=left, b=right: a @ b,
            lambda t=test, x=x: t(x),
            lambda t=test, x=narrow: t(x),
        ]
        yardstick, *times = seconds(calls, repeats, device)
        cells = [f"{1e3 * t:,.0f} ms, {t / yardstick:.2f}×" for t in times]
        rows.append([f"{n:,}", resamples, f"{1e3 * yardstick:,.1f} ms", *cells])
    print_table(["n", "B", "the product", "float64 test", "float32 test"], rows)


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
    yardstick = time.perf_counter() - start
    rows = [[n, f"{t:.3f} s", f"{yardstick / t:.0f}×"] for n, t in zip(names, times, strict=True)]
    print_table(["test", "time", "speed-up"], [["SciPy", f"{yardstick:.1f} s", "1×"], *rows])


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

        yardstick, cost = seconds([step, lambda test=test, x=x: test(x)], 51, device)
        times = [f"{1e3 * t:.1f} ms" for t in (yardstick, cost)]
        rows.append([kind.__name__, *times, f"{cost / yardstick:.1f}"])
    print_table(["flow", "training step", "KSDTest", "in steps"], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (product, scipy, flow)}
    arguments = options(__doc__, sections=list(sections))
    torch.manual_seed(0)
    for name in arguments.only:
        sections[name](arguments.device)
