"""The `direction` check: the level and power of `criticize` under a random rotation, and its cost.

One axis of the data has another shape than the model's, with the same mean and variance.
"""

import dataclasses
import time

from common import options, print_table, rate, simulate

from rotated import MODELS, case
from torchksd import criticize
from torchksd._criticism.checks import CHECKS


def direction_rates(model, axis, d, device):
    family, x, context = case(model, axis, d, device)
    # Alone, the check has all of α, so a fault in its level would show.
    checks = ["direction"] if axis == "none" else None
    options = {"context": context, "checks": checks, "n_resamples": 199, "progress": False}
    return {"pvalue": criticize(family, x, **options).pvalue}


def _rates(cells, runs, arguments):
    found = simulate(direction_rates, dict.fromkeys(cells, runs), arguments)
    return {cell: rate(found[cell]["pvalue"]) for cell in cells}


def _print(rates, header):
    print_table(["model", "one axis", "d", header], [[*cell, rates[cell]] for cell in rates])


def level(arguments):
    rates = _rates([(model, "none", 10) for model in MODELS], 250, arguments)
    rates |= _rates([cell for cell in rates if rates[cell] > 0.06], 1000, arguments)
    _print(rates, "level of `direction` alone")


def power(arguments):
    faults = [("two bumps", 20), ("exponential", 50)]
    cells = [(model, *fault) for model in MODELS[:2] for fault in faults]
    cells += [(MODELS[0], "Laplace", 20), (MODELS[0], "two bumps", 50)]
    _print(_rates(cells, 40, arguments), "power of all checks")


def cost(arguments):
    """The check is timed inside the call, after the work that it shares with the others."""
    check, spent = CHECKS["direction"], []
    ((needs, run),) = check.ways.items()

    def timed(pool, null):
        start = time.perf_counter()
        found = run(pool, null)
        spent.append(time.perf_counter() - start)
        return found

    CHECKS["direction"] = dataclasses.replace(check, ways={needs: timed})
    rows = []
    for n, d in [(200, 4), (1000, 20), (1000, 50), (10_000, 64), (100_000, 4)]:
        family, x, _ = case("fixed normal", "none", d, arguments.device, n)
        shares = []
        for seed in range(5):
            start = time.perf_counter()
            criticize(family, x.float(), rng=seed, progress=False)
            shares.append(spent[-1] / (time.perf_counter() - start))
        rows.append([f"{n:,}", d, f"{1000 * spent[-1]:.0f} ms", f"{sorted(shares)[2]:.0%}"])
    CHECKS["direction"] = check
    print_table(["n", "d", "`direction`", "share of the call"], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (level, power, cost)}
    chosen = options(__doc__, simulation=True, sections=list(sections))
    for section in chosen.only:
        sections[section](chosen)
