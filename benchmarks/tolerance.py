"""Faults that only a fine search sees: how much is found, and whether a tolerance passes them."""

from functools import cache

import numpy as np
import torch
import torch.distributions as D
import zuko
from common import options, print_table, simulate
from flows import train

import hidden_faults as H
from known_distances import standard
from torchksd import criticize

RUNS = 20
QUICK = {"checks": ["tables"], "n_resamples": 19, "progress": False}  # the misfit is the same
# The search was built on these. Each has a fault, n, d and the fault's options.
KNOWN = {
    "a zigzag, 3,000 × 20": (H.zigzag, 3000, 20, {}),
    "a zigzag, 500 × 20": (H.zigzag, 500, 20, {}),
    "a chequerboard, 3,000 × 20": (H.chequerboard, 3000, 20, {}),
    "heaps, 8,000 × 3": (H.heaps, 8000, 3, {}),
}
# These were not, nor were the flows below.
FURTHER = {
    "a zigzag of 2 teeth": (H.zigzag, 300, 30, {"teeth": 2, "width": 0.15}),
    "a zigzag of 20 teeth": (H.zigzag, 5000, 20, {"teeth": 20, "width": 0.15}),
    "7 × 7 squares": (H.chequerboard, 400, 2, {"squares": 7}),
    "18 × 18 squares": (H.chequerboard, 2500, 50, {"squares": 18}),
    "faint squares": (H.chequerboard, 20_000, 12, {"squares": 11, "share": 0.2}),
    "15 heaps": (H.heaps, 1200, 16, {"count": 15, "share": 0.45, "width": 0.2}),
    "120 heaps": (H.heaps, 15_000, 45, {"count": 120, "share": 0.25, "width": 0.4}),
    "a comb": (H.heaps, 800, 2, {"count": 150, "share": 1.0, "width": 0.4}),
    "stripes": (H.stripes, 1500, 7, {"slope": 13, "width": 0.55}),
    "thin stripes": (H.stripes, 12_000, 2, {"slope": 70, "width": 0.4}),
    "rings": (H.rings, 6000, 35, {"count": 14, "width": 0.6}),
    "a spiral": (H.spiral, 2000, 3, {"turns": 9, "width": 0.45}),
    "spokes": (H.spokes, 1100, 9, {"count": 24, "width": 0.3}),
    "copied values": (H.copies, 9000, 24, {"share": 0.15}),
    "a scrambled band": (H.lattice, 3500, 5, {"count": 6, "width": 0.6}),
    "a tent": (H.zigzag, 1000, 40, {"teeth": 1, "width": 0.3}),
}
# A flow of d columns is trained on such rows, and misses their fault.
FLOWS = {
    "an affine flow on a zigzag": ("MAF", H.zigzag, 1500, 8, {"teeth": 9, "width": 0.2}),
    "an affine flow on spokes": ("MAF", H.spokes, 4000, 2, {"count": 20, "width": 0.5}),
    "a spline flow on a comb": ("NSF", H.heaps, 2000, 6, {"count": 90, "share": 0.7, "width": 0.3}),
    "a spline flow on squares": ("NSF", H.chequerboard, 8000, 3, {"squares": 22}),
}


@cache
def flow_case(name):
    """The flow, rows that it has not seen, and its distance from them by the fault's own region."""
    from sklearn.neighbors import NearestNeighbors

    kind, fault, _, d, more = FLOWS[name]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x, columns, _ = H.with_fault(fault, 400_000, d, **more)
        flow = getattr(zuko.flows, kind)(d, transforms=2, hidden_features=(48, 48))
        train(flow, x[:20_000], 300, 3e-3)
        with torch.no_grad():
            sides = x[20_000:40_000], flow().sample((20_000,))
    # The region is where a great many rows lie close. Any region's gap is at most the distance.
    own = [int(name[1:]) for name in columns[: 1 if fault is H.heaps else 2]]
    near = NearestNeighbors(n_neighbors=1).fit(x[40_000:, own])
    gaps = [near.kneighbors(side[:, own])[0][:, 0] for side in sides]
    reaches = np.quantile(gaps[0], np.arange(1, 20) / 20)
    return flow, x[40_000:], max((gaps[0] < r).mean() - (gaps[1] < r).mean() for r in reaches)


def found(name, device):
    fault, n, d, more = KNOWN[name]
    (x, columns, distance), model = H.with_fault(fault, n, d, **more), standard(d)
    columns = columns[: 1 if fault is H.heaps else 2]
    report = criticize(model, x, progress=False)
    is_named = report.reject and set(report.faults[0].columns) == set(columns)
    return {"distance": distance, **report.misfit._asdict(), "named": float(is_named)}


def gate(name, device):
    """The tolerance is half of the distance, which is the most that the promise allows."""
    if name in FLOWS:
        model, rows, distance = flow_case(name)
        x = rows[torch.randperm(len(rows))[: FLOWS[name][2]]]
    else:
        fault, n, d, more = FURTHER[name]
        (x, _, distance), model = H.with_fault(fault, n, d, **more), standard(d)
    report = criticize(model, x, tolerance=distance / 2, **QUICK)
    answer, misfit = report.within_tolerance, report.misfit
    return {
        "rows": len(x),
        "columns": x.shape[1],
        "distance": distance,
        "value": misfit.value,
        "high passes": float(misfit.high <= distance / 2),
        "within": float(answer is True),
        "too far off": float(answer is False),
    }


def right(n, d, tolerance, device):
    model = D.MultivariateNormal(torch.zeros(d), 0.7 * torch.eye(d) + 0.3)
    report = criticize(model, model.sample((n,)), tolerance=tolerance, **QUICK)
    return {**report.misfit._asdict(), "within": float(report.within_tolerance is True)}


def main():
    arguments = options(__doc__, simulation=True, sections=["found", "gate", "right"])
    sections = {
        found: [(name,) for name in KNOWN],
        gate: [(name,) for name in (*FURTHER, *FLOWS)],
        right: [(10_000, 10, 0.06)],
    }
    for run, cells in sections.items():
        if run.__name__ in arguments.only:
            results = simulate(run, dict.fromkeys(cells, RUNS), arguments)
            rows = [
                [*cell, *(float(np.mean(v)) for v in r.values())] for cell, r in results.items()
            ]
            print_table([*[""] * len(cells[0]), *results[cells[0]]], rows)


if __name__ == "__main__":
    main()
