"""How often `criticize` names planted faults: strong ones, several at once, and weak ones.

Set FAMILY=tuning to use the data families on which the selector was tuned.
"""

import os

import numpy as np
from common import options, print_table, simulate
from planted import SEVERAL, SINGLE, plant

from torchksd import criticize

RUNS = {"strong": 30, "several": 30, "weak": 60}


def told(strength, name, family, device):
    case = plant(name, family, is_weak=strength == "weak")
    report = criticize(case.model, case.x, n_resamples=199, progress=False, **case.options)
    faults = [fault for fault in report.faults if fault.kind != "unclear"]
    pairs = [(truth, f) for truth in case.truths for f in faults if truth.is_told_by(f)]
    covers = [f.interval[0] <= truth.gap(f) <= f.interval[1] for truth, f in pairs if truth.gap]
    return {
        "rejected": report.reject,
        "first": bool(faults) and any(fault is faults[0] for _, fault in pairs),
        "all": len(pairs) == len(case.truths) == len(faults),
        "wrong": not all(any(truth.allows(f) for truth in case.truths) for f in faults),
        "covers": float(np.mean(covers)) if covers else np.nan,
        "said": " | ".join(fault.text for fault in report.faults),
    }


def main():
    arguments = options(__doc__, simulation=True)
    family = os.environ.get("FAMILY", "unseen")
    names = {"strong": SINGLE, "several": SEVERAL, "weak": SINGLE}
    cells = {(kind, name, family): RUNS[kind] for kind in RUNS for name in names[kind]}
    results = simulate(told, cells, arguments)
    for kind in RUNS:
        records = {name: results[kind, name, family] for name in names[kind]}
        records["**all**"] = {
            key: np.concatenate([record[key] for record in records.values()])
            for key in ("rejected", "first", "all", "wrong", "covers")
        }
        header = [kind, "rejected", "first is right", "all, and no other", "a wrong one", "covered"]
        print_table(header, [[name, *shares(record)] for name, record in records.items()])


def shares(record):
    """The share of runs that reject; then shares of those."""
    rejected, first, every, wrong = (
        np.array(record[key], bool) for key in ("rejected", "first", "all", "wrong")
    )
    covers = np.array(record["covers"], float)
    parts = [rejected, first[rejected], (every & ~wrong)[rejected], wrong[rejected]]
    return [f"{part.mean():.2f}" if len(part) else "" for part in (*parts, covers[covers >= 0])]


if __name__ == "__main__":
    main()
