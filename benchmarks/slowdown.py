"""How long each call of `call_scenarios.py` takes, over its time in another checkout.

    git worktree add ../before 2f0c530
    python benchmarks/slowdown.py ../before

Each checkout has a process of its own. They take turns on the same data, so a busy spell slows
them alike. A ratio is the median over those pairs of runs.
"""

import argparse
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Rows and columns, where 0 is a regression on five inputs; and the pairs of runs.
SIZES = {(n, d): runs for n, runs in ((500, 15), (20_000, 5)) for d in (1, 4, 20, 50, 0)}
SIZES |= {(400_000, d): 3 for d in (1, 4, 20, 0)}


def use(checkout):
    """Nothing above imports torchksd, so that each process can choose its own."""
    sys.path.insert(0, str(checkout))
    import torch

    import torchksd

    assert Path(torchksd.__file__).is_relative_to(checkout), f"{checkout} holds no torchksd"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchksd.ReliabilityWarning)


def timed(name, wrong, seed):
    import torch
    from call_scenarios import CALLS

    torch.manual_seed(seed)
    call = CALLS[name](wrong)
    start = time.process_time()
    call()
    return time.process_time() - start


def timed_at_size(name, wrong, seed):
    """`criticize` of a normal law of some columns, or of a regression, on so many rows."""
    import torch
    import torch.distributions as D

    from torchksd import criticize

    torch.manual_seed(seed)
    n, d = name
    x, context = torch.randn(n, d or 1), None if d else torch.randn(n, 5)
    x[:, 0] += 0.4 * wrong * (1 if d else context[:, 1] > 0.5)
    law = D.Independent(D.Normal(torch.zeros(d), 1.0), 1) if d else D.Normal(context[:, :1], 1.0)
    start = time.process_time()
    criticize(law, x if d else x + law.mean, context=context, progress=False)
    return time.process_time() - start


def ratio(before, after, name, wrong, runs):
    ratios, call = [], timed if isinstance(name, str) else timed_at_size
    for seed in range(1 + runs):
        order = (before, after) if seed % 2 else (after, before)
        seconds = {pool: pool.submit(call, name, wrong, seed).result() for pool in order}
        ratios.append(seconds[after] / seconds[before])
    return statistics.median(ratios[1:])  # the first run also imports


if __name__ == "__main__":
    from call_scenarios import CALLS
    from common import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument("--runs", type=int, default=30, help="pairs of runs in a cell")
    parser.add_argument("--sizes", action="store_true", help="time criticize by size instead")
    arguments = parser.parse_args()
    before, after = (
        ProcessPoolExecutor(1, get_context("spawn"), use, (path.resolve(),))
        for path in (arguments.checkout, ROOT)
    )
    cells = SIZES if arguments.sizes else dict.fromkeys(arguments.only, arguments.runs)
    with before, after:
        rows = [
            [name, *(ratio(before, after, name, wrong, runs) for wrong in (False, True))]
            for name, runs in cells.items()
        ]
    print_table(["scenario", "time over the other's, if true", "if wrong"], rows)
