"""How often the first finding of `criticize` names a planted fault: its column, and its kind."""

import flows
import numpy as np
from common import options, print_table, rate, simulate
from faults import FAULTS

from torchksd import criticize

RUNS = 30


def first_finding(name, device):
    fault = FAULTS[name]()
    report = criticize(fault.model, fault.x, n_resamples=199, progress=False, **fault.options)
    first = report.findings[0] if report.findings else None
    named = first is not None and fault.is_named_by(first)
    return {
        "pvalue": report.pvalue,
        "named": named,
        "said": first and f"{first.check}: {first.text}",
    }


def main():
    arguments = options(__doc__, simulation=True)
    flows.checkpoints("diamonds")  # here, so that no two processes train it
    results = simulate(first_finding, {(name,): RUNS for name in FAULTS}, arguments)
    rows = [[name, rate(r["pvalue"]), np.mean(r["named"])] for (name,), r in results.items()]
    rows.append(["**mean**", *np.mean([row[1:] for row in rows], 0)])
    print_table(
        ["fault", "rejected", "named first"], [[a, f"{b:.2f}", f"{c:.2f}"] for a, b, c in rows]
    )
    for (name,), record in results.items():
        misses = [
            said for said, named in zip(record["said"], record["named"], strict=True) if not named
        ]
        if misses:
            print(f"\nA miss for {name}:\n  {misses[0]}")


if __name__ == "__main__":
    main()
