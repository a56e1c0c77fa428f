"""True models on awkward data: how often `criticize` rejects one, and how often in silence.

Each case also has a wrong model, to show what the care costs in power.
"""

import resource
import time

import numpy as np
import torch
from common import ALPHA, options, print_table, simulate
from torch.distributions import Categorical, Multinomial

from awkward import CASES
from torchksd import criticize
from torchksd._criticism.sources.source import SEEN_ROWS
from torchksd.families import Autoregressive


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
