"""`Monitor`: whether it stops and restores rightly, and what it asks of an accelerator."""

import copy
import functools
import sys
import warnings
from pathlib import Path

import torch
from common import in_new_process, options, print_table
from flows import SPLITS, one_pass, spline_flow, trained_flow, training_step

from torchksd import CompositeKSDTest, Monitor
from torchksd.families import Energy
from user_modules import gaussian_graph

TABLES = ("diamonds", "moons")
RUNS = 10


def watched(seed, n_training, steps_apart, looks, rate, device):
    """A run that goes on after any stall. It keeps its own copy of the flow at each look."""
    torch.manual_seed(seed)
    training, held_out = (rows.to(device) for rows in SPLITS[TABLES[seed % 2]]())
    training, validation, fresh = training[:n_training], held_out[:2000], held_out[2000:7000]
    flow = spline_flow(training.shape[1]).to(device)
    optimizer = torch.optim.Adam(flow.parameters(), lr=rate)
    monitor, copies, stalls = Monitor(validation), [], []
    for _ in range(looks):
        for _ in range(steps_apart):
            training_step(flow, optimizer, training[torch.randint(n_training, (128,))])
        monitor(flow)
        copies.append(copy.deepcopy(flow))
        stalls.append(monitor.stalled)
    monitor.restore(flow)
    with torch.no_grad():
        losses = [
            torch.stack([-each().log_prob(rows).mean() for each in (*copies, flow)])
            for rows in (validation, fresh)
        ]
    return *losses, stalls


def overfitting(device):
    rows = []
    for seed in range(RUNS):
        validation, fresh, stalls = watched(seed, 100, 20, 40, 1e-3, device)
        best = int(validation[:-1].argmin())
        stalled_at = 1 + stalls.index(True) if any(stalls) else "never"
        is_restored = bool(validation[-1] == validation[best])
        until_stall = validation[: stalled_at if any(stalls) else -1].min()
        worse = [float(each - validation[best]) for each in (until_stall, validation[-2])]
        worse.append(float(fresh[-1] - fresh.min()))
        rows.append([TABLES[seed % 2], 1 + best, stalled_at, is_restored, *worse])
    header = ["flow", "best look", "stalled at", "restored it", "stopping there loses"]
    header.append("the last look loses")
    print_table([*header, "on fresh rows, the restored loses"], rows)


def improving(device):
    rows = []
    for seed in range(RUNS):
        validation, _, stalls = watched(seed, 10_000, 4, 30, 2e-4, device)
        gains = -validation[:-1].diff()
        rows.append([TABLES[seed % 2], float(gains.min()), float(gains.median()), any(stalls)])
    print_table(["flow", "least gain of a look", "median gain", "stalled"], rows)


def counts(_):
    """The simulated device must be registered before any backward pass."""
    print_table(["call", "launches", "waits"], in_new_process(_counts))


def _counts():
    warnings.simplefilter("ignore")
    tests = Path(__file__).parents[1] / "tests"
    sys.path += [f"{tests}/simulated_device", f"{tests}/devices"]
    import simdevice
    from on_device import Quadratic

    flow, held_out = trained_flow("diamonds")
    flow, x = flow.to(simdevice.DEVICE), held_out[:2000].to(simdevice.DEVICE)
    monitor, composite = Monitor(x), CompositeKSDTest(Energy(Quadratic(7).to(x.device)))
    calls = {
        "a forward and backward pass of the flow": lambda: one_pass(flow, x),
        "the first look": lambda: monitor(flow),
        "a later look": lambda: monitor(flow),
        "the composite test of a quadratic energy": lambda: composite(x, rng=0),
    }
    torch.manual_seed(0)
    family, sample, _ = gaussian_graph(2000, 16)
    for budget in ("512MiB", "4GiB"):
        test = CompositeKSDTest(family.to(x.device), max_memory=budget)
        name = f"the composite test of a Gaussian graphical model, d = 16, in {budget}"
        calls[name] = functools.partial(test, sample.to(x.device), rng=0)
    rows = []
    for name, call in calls.items():
        with simdevice.ledger() as used:
            call()
        rows.append([name, used.launches, used.waits])
    return rows


if __name__ == "__main__":
    sections = {each.__name__: each for each in (overfitting, improving, counts)}
    arguments = options(__doc__, sections=list(sections))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in arguments.only:
        sections[name](arguments.device)
