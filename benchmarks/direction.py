"""The `direction` check: the level and power of `criticize` under a random rotation, and its cost.

One axis of the data has another shape than the model's, with the same mean and variance.
"""

import dataclasses
import functools
import time

import torch
import torch.distributions as D
from common import normal, options, print_table, rate, simulate

from torchksd import criticize
from torchksd._criticism.checks import CHECKS
from torchksd.families import Gaussian, LogDensity, Sampler

N = 1000


def two_bumps(n, device, apart=4.0):
    """They are `apart` of their own standard deviations apart."""
    noise, side = normal(2, n, device)
    return (noise + apart / 2 * side.sign()) / (1 + apart**2 / 4) ** 0.5


def gamma(shape, n, device):
    halved_chi_square = normal(n, 2 * shape, device).square().sum(1) / 2
    return (halved_chi_square - shape) / shape**0.5


def laplace(n, device):
    return (1 + gamma(1, n, device)) * normal(n, 1, device)[:, 0].sign() / 2**0.5


AXES = {
    "two bumps": two_bumps,
    "two close bumps": functools.partial(two_bumps, apart=3.0),
    "exponential": functools.partial(gamma, 1),
    "Gamma(3)": functools.partial(gamma, 3),
    "Laplace": laplace,
}
MODELS = ("fixed normal", "fitted Gaussian", "regression", "Laplace axes")


def case(model, axis, d, device, n=N):
    """A model, its data and their context. The axis "none" leaves the model true."""
    rotation = torch.linalg.qr(normal(d, d, device)).Q

    def draw(count):
        if model == "Laplace axes":
            return laplace(count * d, device).view(count, d)
        return normal(count, d, device)

    x = draw(n)
    if axis != "none":
        x[:, 0] = AXES[axis](n, device)
    x = x @ rotation
    if model == "Laplace axes":
        return Sampler(lambda count: draw(count) @ rotation), x, None
    if model == "regression":
        context, slopes = normal(n, 1, device), normal(1, d, device)
        law = LogDensity(lambda c: D.Independent(D.Normal(c @ slopes, 1.0), 1))
        return law, x + context @ slopes, context
    return Gaussian(d) if model == "fitted Gaussian" else Gaussian(d, 0.0, 1.0), x, None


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

    def timed(pool, picks):
        start = time.perf_counter()
        found = check.run(pool, picks)
        spent.append(time.perf_counter() - start)
        return found

    CHECKS["direction"] = dataclasses.replace(check, run=timed)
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
