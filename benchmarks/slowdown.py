"""How long each of `scenarios.py`'s calls takes, over its time in another checkout.

    git worktree add ../before 2f0c530
    python benchmarks/slowdown.py ../before

Each checkout has a process of its own. They take turns on the same data, so a busy spell slows
them alike. A ratio is the median over those pairs of runs.
"""

import argparse
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parents[1]


def use(checkout):
    """Nothing above imports torchksd, so that each process can choose its own."""
    sys.path.insert(0, str(checkout))
    import torch

    import torchksd

    assert Path(torchksd.__file__).is_relative_to(checkout), f"{checkout} holds no torchksd"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchksd.ReliabilityWarning)


def timed(name, wrong, seed):
    import scenarios
    import torch

    torch.manual_seed(seed)
    return scenarios.run(name, wrong, "cpu")["seconds"]


def ratio(before, after, name, wrong, runs):
    ratios = []
    for seed in range(1 + runs):
        order = (before, after) if seed % 2 else (after, before)
        seconds = {pool: pool.submit(timed, name, wrong, seed).result() for pool in order}
        ratios.append(seconds[after] / seconds[before])
    return statistics.median(ratios[1:])  # the first run also imports


if __name__ == "__main__":
    from common import print_table
    from scenarios import SCENARIOS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS))
    parser.add_argument("--runs", type=int, default=30, help="pairs of runs in a cell")
    arguments = parser.parse_args()
    before, after = (
        ProcessPoolExecutor(1, get_context("spawn"), use, (path.resolve(),))
        for path in (arguments.checkout, ROOT)
    )
    with before, after:
        rows = [
            [name, *(ratio(before, after, name, wrong, arguments.runs) for wrong in (False, True))]
            for name in arguments.only
        ]
    print_table(["scenario", "time over the other's, if true", "if wrong"], rows)
