"""True models on awkward data: how often `criticize` rejects one, and how often in silence.

Each case also has a wrong model, to show what the care costs in power.
"""

import resource
import time

import numpy as np
import pandas as pd
import torch
from common import ALPHA, options, print_table, simulate
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Categorical, Dirichlet, Multinomial, Normal

from torchksd import criticize
from torchksd._criticism.sources.source import SEEN_ROWS
from torchksd.families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles

DECILES = np.arange(1, 10) / 10
Z = torch.tensor(stats.norm.ppf(DECILES))


def predictions(kind, mean, scale):
    if kind == "law":
        return Normal(mean, scale)
    if kind == "Quantiles":
        return Quantiles(mean[:, None] + scale * Z, DECILES)
    return Ensemble(mean + scale * torch.randn(30, len(mean)))


def copies(kind, off):
    rows = (torch.arange(600) // 3)[torch.randperm(600)]
    if kind == "Generated":
        return Generated(off * torch.randn(6000, 3)), torch.randn(200, 3)[rows], {}
    if kind == "Denoiser":
        model = Denoiser(lambda x, t: x * (t / (off**2 + t**2))[:, None], schedule="sigma")
        return model, torch.randn(200, 3)[rows], {}
    if kind == "sequences":
        logits = torch.randn(200, 12, 20)
        return Autoregressive(logits[rows] / off), Categorical(logits=logits).sample()[rows], {}
    if kind == "classifier":
        logits = torch.randn(200)
        return Bernoulli(logits=logits[rows] / off), Bernoulli(logits=logits).sample()[rows], {}
    mean = torch.randn(200)
    return predictions(kind, mean[rows], off), (mean + torch.randn(200))[rows], {}


def resampled_table(off):
    def table(n, scale):
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        age, pay = rng.normal(40, 10 * scale, n).round(), rng.lognormal(3, 0.5, n).round(1)
        return pd.DataFrame({"job": rng.choice(list("abc"), n), "age": age, "pay": pay})

    weighted = torch.multinomial(torch.rand(500), 500, replacement=True).numpy()
    return Generated(table(5000, off)), table(500, 1).iloc[weighted], {}


def showers(*shape):
    return torch.randn(shape).double().exp() * (torch.rand(shape) < 0.4)


def rain(off):
    return Ensemble(off * showers(30, 1000)), showers(1000).round(decimals=1), {}


def half_steps(kind, off):
    mean = torch.randn(1000) / 4
    return predictions(kind, mean, off), (2 * (mean + torch.randn(1000))).round() / 2, {}


def proportions(off):
    weights = torch.tensor([2.0, 3.0, 4.0]).double()
    rows = Dirichlet(weights / off**2).sample((5000,))
    return Generated(rows), Dirichlet(weights).sample((500,)).round(decimals=3), {}


def last_bit(off):
    x = (torch.randn(1000).double() / 2 / 0.1).round() * 0.1
    return Generated((off * torch.randn(10_000).double() / 2).round(decimals=1)), x, {}


def scaled_counts(off):
    counts = torch.poisson(torch.full((5000,), 3.0 * off))
    return Generated((counts - 3.1) / 1.7 * 1.7 + 3.1), torch.poisson(torch.full((500,), 3.0)), {}


def floored_quantiles(off):
    mean = torch.randn(500).double()
    values = (mean[:, None] + off * Z).clamp_min(1e-9)
    return Quantiles(values, DECILES), (mean + torch.randn(500)).clamp_min(0), {}


def large_offset(off):
    mean = 1.7e9 + torch.randn(500).double()
    return Quantiles(mean[:, None] + Z / off, DECILES), mean + torch.randn(500), {}


def target_in_context(off):
    mean = torch.randn(300)
    y = mean + torch.randn(300)
    return Normal(mean, off), y, {"context": {"mean": mean, "y": y}}


def own_rows(off):
    """The posterior predictive of 100 random intercepts, each with three rows."""
    y = torch.randn(100, 1) + torch.randn(100, 3)
    effects = 0.75 * y.mean(1, keepdim=True) + 0.5 * torch.randn(50, 100, 1)
    return Ensemble((effects + off * torch.randn(50, 100, 3)).flatten(1)), y.flatten(), {}


def missing_members(off):
    mean = torch.randn(400)
    draws = mean + off * torch.randn(20, 400)
    draws[torch.rand(20, 400) < torch.rand(400)] = torch.nan
    return Ensemble(draws), mean + torch.randn(400), {"nan_policy": "omit"}


def open_intervals(off):
    mean, is_open = torch.randn(500, 1).double(), torch.rand(500, 1) < 0.1
    # The closed ones cover 7/9, so that all together cover 80%.
    half = torch.where(is_open, torch.inf, off * stats.norm.ppf(8 / 9))
    values = mean + half * torch.tensor([-1, 1])
    return Quantiles(values, [0.1, 0.9]), mean[:, 0] + torch.randn(500), {}


def large_binomial(off):
    p = 1e-4 * (1 + torch.rand(300))
    return Binomial(10**7, p * (1 + (off - 1) / 40)), Binomial(10**7, p).sample(), {}


def rare_in_groups(correlation, off):
    groups = torch.arange(600) // 30
    z = correlation**0.5 * torch.randn(20)[groups] + (1 - correlation) ** 0.5 * torch.randn(600)
    y = (z > stats.norm.isf(0.05 * off**4)).float()
    given = {"context": torch.randn(20)[groups], "groups": groups}
    return Bernoulli(torch.full((600,), 0.05)), y, given


KINDS = ("law", "Ensemble", "Quantiles")
CASES = {
    **{
        f"every row three times, {kind}": (copies, kind)
        for kind in (*KINDS, "classifier", "Generated", "Denoiser", "sequences")
    },
    "a table resampled by weights": (resampled_table,),
    "rain read to 0.1": (rain,),
    **{f"half steps, {kind}": (half_steps, kind) for kind in KINDS},
    "proportions at 3 decimals": (proportions,),
    "tenths that differ in the last bit": (last_bit,),
    "counts through a scaler": (scaled_counts,),
    "quantiles floored at 1e-9": (floored_quantiles,),
    "quantiles near 1.7e9": (large_offset,),
    "the target in the context": (target_in_context,),
    "a posterior predictive on its own rows": (own_rows,),
    "an ensemble with missing members": (missing_members,),
    "open intervals": (open_intervals,),
    "ten million trials in float32": (large_binomial,),
    **{f"a rare outcome in 20 groups, correlation {r}": (rare_in_groups, r) for r in (0.3, 0.7)},
}


def case_run(name, off, device):
    make, *given = CASES[name]
    model, x, more = make(*given, off)
    report = criticize(model, x, n_resamples=199, progress=False, **more)
    return {"rejected": report.reject, "told": bool(report.warnings or SEEN_ROWS in report.notes)}


def level(arguments):
    cells = {(name, off): runs for name in CASES for off, runs in [(1.0, 200), (1.4, 10)]}
    results = simulate(case_run, cells, arguments)
    rows = []
    for name in CASES:
        rejected, told = (np.array(results[name, 1.0][key]) for key in ("rejected", "told"))
        shares = rejected, told, rejected & ~told, results[name, 1.4]["rejected"]
        rows.append([name, len(rejected), *(float(np.mean(share)) for share in shares)])
    print_table(["case", "runs", f"rejected at {ALPHA}", "told why", "in silence", "power"], rows)


def cpu_seconds(model, x, **more):
    start = time.process_time()
    criticize(model, x, rng=0, progress=False, **more)
    return time.process_time() - start


def memory(arguments):
    """Run it alone, with --only memory: a process's peak never falls."""
    import zuko

    flow = zuko.flows.NSF(5)
    x = torch.cat([flow().sample((200,)) for _ in range(70)])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = cpu_seconds(flow, x, max_memory="64MiB")
    more = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print_table(["case", "MiB more", "seconds"], [["NSF(5), 14,000 rows, 64MiB", more, seconds]])


def classes(arguments):
    logits = 2 * torch.randn(2000, 10_000)
    y = Categorical(logits=logits).sample()
    rows = []
    for name, given in [("right", logits), ("over-confident", logits / 0.8)]:
        pair = [
            (Categorical(logits=given), y),
            (Autoregressive(given.view(20, 100, -1)), y.view(20, 100)),
        ]
        times = np.median([[cpu_seconds(*each) for each in pair] for _ in range(3)], 0)
        rows.append([f"10,000 classes, {name}", *times.tolist(), float(times[0] / times[1])])
    print_table(["case", "seconds", "as a sequence", "ratio"], rows)
    law = Multinomial(10**5, logits=torch.randn(200, 5))
    counts = torch.tensor(
        np.random.default_rng(0).multinomial(10**5, law.probs.numpy() * 0.9999999)
    )
    print_table(["case", "seconds"], [["Multinomial(10**5), 200 rows", cpu_seconds(law, counts)]])


if __name__ == "__main__":
    SECTIONS = {"memory": memory, "classes": classes, "level": level}
    arguments = options(__doc__, simulation=True, sections=SECTIONS)
    torch.manual_seed(0)
    for section in arguments.only:
        SECTIONS[section](arguments)
