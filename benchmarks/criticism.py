"""`criticize`: its level, its power, its separation over checkpoints, and its cost.

--level-runs N gives the level cells N runs in place of 300. A later, larger N goes on from them.
"""

import argparse
import functools
import itertools
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import flows
import numpy as np
import pandas as pd
import torch
import torch.distributions as D
import zuko
from common import FIGURES, options, print_table, rate, seconds, simulate
from power import DATA, DIMS, N
from regressions import REGRESSIONS
from scipy import stats

from models import normal
from quick_reports import monitor
from torchksd import CompositeKSDTest, ReliabilityWarning, criticize
from torchksd.datasets import load_faithful
from torchksd.families import Energy, Gaussian, GaussianMixture
from true_models import TRUE_MODELS, two_modes

LEVEL_RUNS = 300
FULL_RUNS = 1000  # for the regressions, and for a cell whose level looks high
POWER_RUNS = 100
FAULT_RUNS = 100
SHIFTED_ROWS = 300
quick_criticize = functools.partial(criticize, n_resamples=199, progress=False)


def _trained(name):
    return flows.checkpoints(name)[0][flows.STEPS[-1]]


def _conditional_flow(n):
    context = torch.randn(n, 2)
    flow = flows.conditional_flow()
    return flow, flow(context).sample(), {"context": context}


MODELS = TRUE_MODELS | {
    "spline flow": lambda n: (_trained("moons"), _trained("moons")().sample((n,)), {}),
    "conditional flow": _conditional_flow,
}


def criticism_level(name, n, device):
    model, x, extra = (MODELS | REGRESSIONS)[name](n)
    report = quick_criticize(model, x.to(device) if torch.is_tensor(x) else x, **extra)
    return {"all": report.pvalue, "warned": bool(report.warnings)}


def level(arguments):
    cells = {(name, 300): FULL_RUNS for name in REGRESSIONS}
    cells |= {(name, n): arguments.level_runs for n in (300, 30) for name in MODELS}
    del cells["Gaussian, d = 20", 30]
    results = simulate(criticism_level, cells, arguments)
    high = [cell for cell in cells if rate(results[cell]["all"]) > 0.06]
    results |= simulate(
        criticism_level, {cell: max(FULL_RUNS, cells[cell]) for cell in high}, arguments
    )

    def entry(cell):
        if cell not in results:
            return "–"
        refused = len(results[cell].get("refused", ()))
        return f"{rate(results[cell]['all']):.3f}" + (f" ({refused} refused)" if refused else "")

    rows = [
        [name, entry((name, 30)), entry((name, 300)), np.mean(results[name, 300]["warned"])]
        for name in MODELS | REGRESSIONS
    ]
    print_table(["model", "n = 30", "n = 300", "warned, at n = 300"], rows)


def _anderson_darling(columns):
    """The statistic of each row of an array, against the Gaussian family."""
    standard = np.sort(stats.zscore(columns, axis=1, ddof=1), axis=1)
    logs = stats.norm.logcdf(standard) + stats.norm.logsf(standard[:, ::-1])
    return -N - logs @ np.arange(1, 2 * N, 2) / N


@functools.cache
def _anderson_darling_null():
    return _anderson_darling(np.random.default_rng(0).standard_normal((19_999, N)))


def criticism_power(name, d, rotated, device):
    import pingouin

    x = DATA[name](d, device)
    if rotated:
        x = x @ torch.linalg.qr(normal(d, d, device)).Q
    columns = x.cpu().numpy().T
    null = _anderson_darling_null()
    larger = int((null >= _anderson_darling(columns).max()).sum())
    record = {
        "criticize": quick_criticize(Gaussian(d), x).pvalue,
        # The univariate tests run on each column, with Bonferroni's correction.
        "Shapiro–Wilk": d * min(float(stats.shapiro(column).pvalue) for column in columns),
        "Anderson–Darling": d * (1 + larger) / (1 + len(null)),
    }
    if d > 1:
        record["Henze–Zirkler"] = float(pingouin.multivariate_normality(columns.T).pval)
    return record


def power(arguments, rotated=False):
    dims = [d for d in DIMS if d > 1 or not rotated]
    cells = [(name, d, rotated) for name in DATA if name != "normal" for d in dims]
    results = simulate(criticism_power, dict.fromkeys(cells, POWER_RUNS), arguments)
    rates = pd.DataFrame(
        {cell[:2]: {t: rate(p) for t, p in results[cell].items()} for cell in cells}
    )
    rows = [
        [name, *(" / ".join(_cell(rates[name, d][test]) for d in dims) for test in rates.index)]
        for name in dict.fromkeys(name for name, _, _ in cells)
    ]
    rows.append(["**mean**", *(f"{mean:.3f}" for mean in rates.mean(axis=1))])
    print_table([f"d = {' / '.join(map(str, dims))}", *rates.index], rows)
    losses = rates.drop("criticize").max() - rates.loc["criticize"]
    name, d = losses.idxmax()
    print(f"\nThe largest loss to the best peer: {losses.max():.3f}, for {name} at d = {d}.")


def _cell(value):
    return "–" if np.isnan(value) else f"{value:.2f}"


def _junk_rows():
    x = _trained("ridge")().sample((1000,))
    junk = torch.randperm(len(x))[:10]
    x[junk] = (2 * torch.rand(10, 2) - 1) * torch.tensor([2.0, 1.2])  # anywhere in the data's range
    report = quick_criticize(_trained("ridge"), x)
    named = {row for finding in report.findings for row in finding.rows}
    found = len(named & set(junk.tolist()))
    return report, {"right": found >= 8, "found": found, "wrongly named": len(named) - found}


def _shifted_column():
    """Real held-out diamonds, so the flow's own faults compete with the shift."""
    held_out = flows.checkpoints("diamonds")[1]
    x = held_out[torch.randperm(len(held_out))[:SHIFTED_ROWS]]
    shifted = int(torch.randint(x.shape[1], ()))
    x[:, shifted] += 0.5 * held_out[:, shifted].std()
    report = quick_criticize(_trained("diamonds"), x)
    named = next((finding.columns for finding in report.findings if finding.columns), ())
    return report, {"right": named[:1] == (f"x{shifted}",)}


FAULTS = {
    "mode weights .65 for .5, n = 300": lambda: (
        quick_criticize(two_modes(0.5), two_modes(0.65).sample((300,))),
        {},
    ),
    "t₃ 100 times too wide, n = 100": lambda: (
        quick_criticize(D.StudentT(3.0, 0.0, 100.0), D.StudentT(3.0).sample((100,))),
        {},
    ),
    "10 junk rows in 1,000": _junk_rows,
    f"a column shifted by 0.5 sd, n = {SHIFTED_ROWS}": _shifted_column,
}


def criticism_faults(name, device):
    report, extra = FAULTS[name]()
    return {"all": report.pvalue, "stein": report.pvalues["stein"], **extra}


def faults(arguments):
    results = simulate(criticism_faults, {(name,): FAULT_RUNS for name in FAULTS}, arguments)
    rows = []
    for (name,), record in results.items():
        named = _cell(np.mean(record.get("right", np.nan)))
        rows.append([name, _cell(rate(record["all"])), _cell(rate(record["stein"])), named])
    print_table(["fault", "power", "its Stein check", "named rightly"], rows)
    junk = results["10 junk rows in 1,000",]
    found, wrong = np.mean(junk["found"]), np.mean(junk["wrongly named"])
    print(f"\nA run names {found:.1f} junk rows and {wrong:.1f} others, on average.")


def plain_fault(name, device):
    c = torch.randn(300, 2)
    rates = (1.5 + 0.2 * c[:150, 0]).exp()
    effects = D.Gamma(1 / 0.07, 1 / 0.07).sample(rates.shape)
    model, x, context = {
        PLAIN[0]: (D.Normal(0.0, 1.0), torch.randn(300) + 0.17, None),
        PLAIN[1]: (D.Normal(c.sum(1), 1.0), c.sum(1) + 1.12 * torch.randn(300), c),
        PLAIN[2]: (D.Poisson(rates), D.Poisson(rates * effects).sample(), c[:150]),
    }[name]
    return {"pvalue": quick_criticize(model, x, context=context).pvalue}


PLAIN = [
    "a normal shifted by 0.17, n = 300",
    "a regression's spread 1.12 times too small, n = 300",
    "Poisson counts near 4.5 with a Gamma effect of variance 0.07, n = 150",
]


def plain(arguments):
    results = simulate(plain_fault, {(name,): 400 for name in PLAIN}, arguments)
    rows = [[name, rate(record["pvalue"])] for (name,), record in results.items()]
    print_table(["fault", "power"], [*rows, ["**mean**", np.mean([row[1] for row in rows])]])


def separation(arguments):
    rows = []
    for name in ("diamonds", "penguins", "moons"):
        checkpoints, held_out = flows.checkpoints(name)
        x = held_out[: 64 if arguments.quick else 512]
        losses = [-float(flow().log_prob(x).mean().detach()) for flow in checkpoints.values()]
        row = [name, len(x)]
        calls = (functools.partial(quick_criticize, rng=0), monitor)
        for call, wrap in itertools.product(calls, (lambda flow: flow, _as_energy)):
            values = [call(wrap(flow), x).separation for flow in checkpoints.values()]
            row.append(f"{stats.spearmanr(values, losses).statistic:.2f}")
        best = (flows.STEPS[np.argmin(curve)] for curve in (losses, _monitored(checkpoints, x)))
        rows.append([*row, " / ".join(map(str, best))])
    calls = ["`criticize`", "as an `Energy`", "the monitor", "as an `Energy`"]
    print_table(["data", "rows", *calls, "best step, by likelihood / by the monitor"], rows)


def _monitored(checkpoints, x):
    return [monitor(flow, x).separation for flow in checkpoints.values()]


def _as_energy(flow):
    return Energy(flow, lambda module, x: -module().log_prob(x))


def cost(arguments):
    repeats = 3 if arguments.quick else 11
    x = normal(500, 4, arguments.device)
    rows = []
    for resamples in (199, 999):
        test = CompositeKSDTest(Gaussian(4), kernel="aggregate", n_resamples=resamples)
        calls = [functools.partial(criticize, Gaussian(4), x, n_resamples=resamples, rng=0)]
        ours, theirs = seconds([*calls, functools.partial(test, x)], repeats, arguments.device)
        rows.append([resamples, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{ours / theirs:.2f}"])
    print_table(["B", "`criticize`, ms", '`"aggregate"`, ms', "ratio"], rows)
    x = torch.randn(512, 8, device=arguments.device)
    rows = []
    for kind in (zuko.flows.MAF, zuko.flows.NSF):
        flow = kind(8, transforms=3, hidden_features=(64, 64)).to(arguments.device)
        optimizer = torch.optim.Adam(flow.parameters(), lr=1e-4)

        def ten_steps(flow=flow, optimizer=optimizer):
            for _ in range(10):
                flows.training_step(flow, optimizer, x)

        call, ten = seconds([functools.partial(monitor, flow, x), ten_steps], repeats, x.device)
        rows.append(
            [kind.__name__, f"{1e3 * call:.0f}", f"{100 * ten:.1f}", f"{10 * call / ten:.0f}"]
        )
    print_table(["flow", "the monitor, ms", "a training step, ms", "ratio"], rows)


def _large_run(n):
    x = normal(n, 4, "cpu")
    start = time.perf_counter()
    criticize(Gaussian(4), x, rng=0, progress=False)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scale(arguments):
    rows = []
    for n in (3_000, 6_000) if arguments.quick else (100_000, 1_000_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for a peak of its own
            elapsed, peak = pool.submit(_large_run, n).result()
        rows.append([f"{n:,}", f"{elapsed:.1f}", f"{peak:.2f}"])
    print_table(["rows", "seconds", "peak of the process, GB"], rows)


def figure(arguments):
    table = pd.DataFrame(load_faithful().numpy(), columns=["eruption", "waiting"])
    report = criticize(GaussianMixture(2, n_components=2), table, rng=0)
    print(report)
    if not arguments.quick:
        report.plot().savefig(FIGURES / "criticism.png", dpi=80)


SECTIONS = {
    "level": level,
    "power": power,
    "rotated": functools.partial(power, rotated=True),
    "faults": faults,
    "plain": plain,
    "separation": separation,
    "cost": cost,
    "scale": scale,
    "figure": figure,
}


def main():
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--level-runs", type=int, default=LEVEL_RUNS)
    own, sys.argv[1:] = parser.parse_known_args()
    arguments = options(__doc__, simulation=True, sections=list(SECTIONS))
    arguments.level_runs = own.level_runs
    warnings.simplefilter("ignore", ReliabilityWarning)
    if {"level", "faults"} & set(arguments.only):  # here, so that no two processes train one
        for name in flows.SPLITS:
            flows.checkpoints(name)
        flows.conditional_flow()
    for name in arguments.only:
        SECTIONS[name](arguments)


if __name__ == "__main__":
    main()
