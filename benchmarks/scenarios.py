"""Every level and power that the manual states: how often each scenario is rejected at α = 0.05.

    python benchmarks/scenarios.py --only models modules

It prints one table for each study. To add a figure, add a `Scenario` to one of the three lists.
"""

import statistics

import call_scenarios
import criticism_scenarios
import ksd_scenarios
import torch
from common import options, print_table, rate, simulate

from torchksd import Comparison

SCENARIOS = {
    (scenario.study, scenario.row, scenario.column): scenario
    for module in (ksd_scenarios, criticism_scenarios, call_scenarios)
    for scenario in module.SCENARIOS
}
STUDIES = list(dict.fromkeys(study for study, _, _ in SCENARIOS))


def run(study, row, column, device):
    with torch.device(device):
        result = SCENARIOS[study, row, column].call()
    if isinstance(result, Comparison):  # it "rejects" if it leaves a model out of the tie
        return {"pvalue": float(len(result.tied) == len(result.scores))}
    return {"pvalue": float(getattr(result, "pvalue", result))}


def pvalues_of(study, arguments):
    """By row and column. A run whose fit was refused has none."""
    cells = {key: scenario.runs for key, scenario in SCENARIOS.items() if scenario.study == study}
    found = simulate(run, cells, arguments, seeded_by=2)
    return {key[1:]: records.get("pvalue", []) for key, records in found.items()}


def print_study(study, pvalues):
    rows, columns = (list(dict.fromkeys(names)) for names in zip(*pvalues, strict=True))
    rates = {key: rate(values) for key, values in pvalues.items() if values}
    entries = {key: f"{value:.3f} of {len(pvalues[key])}" for key, value in rates.items()}
    table = [[row, *(entries.get((row, column), "–") for column in columns)] for row in rows]
    means = [statistics.fmean(r for (_, c), r in rates.items() if c == name) for name in columns]
    print_table([study, *columns], [*table, ["mean", *means]])


if __name__ == "__main__":
    arguments = options(__doc__, simulation=True, sections=STUDIES)
    for study in arguments.only:
        print_study(study, pvalues_of(study, arguments))
