"""The level and power of `criticize` on weighted rows, and on censored values."""

import torch
import torch.distributions as D
from common import options, print_table, rate, simulate

from designs import DESIGNS, censored_case
from torchksd import criticize
from torchksd.families import Gaussian

QUICK = {"n_resamples": 399, "progress": False}


def weighted(design, model, device):
    make, n = DESIGNS[design]
    x, weights = make(n, device)
    return {
        "pvalue": criticize(Gaussian(1), x, weights=weights, fit=model == "fitted", **QUICK).pvalue
    }


def censored(name, share, shape, device):
    model, x, flags, context = censored_case(name, share, shape)
    report = criticize(model, x, censored=flags, context=context, **QUICK)
    return {"pvalue": report.pvalue, "share": float(flags.abs().float().mean())}


def rare(hazard, n, inputs, device):
    """The model's hazard is 0.01, and each row is watched until 1."""
    times, context = D.Exponential(hazard).sample((n,)), torch.randn(n, inputs) if inputs else None
    model = D.Exponential(torch.full((n,) if inputs else (), 0.01))
    report = criticize(model, times.clamp_max(1), censored=times > 1, context=context, **QUICK)
    return {"pvalue": report.pvalue}


def main():
    arguments = options(__doc__, simulation=True, sections=["weights", "censored", "rare"])
    if "weights" in arguments.only:
        cells = {(design, model): 1000 for design in DESIGNS for model in ("fixed", "fitted")}
        found = simulate(weighted, cells, arguments)
        rows = [[d, *(rate(found[d, m]["pvalue"]) for m in ("fixed", "fitted"))] for d in DESIGNS]
        print_table(["weights", "a fixed model", "a fitted one"], rows)
    if "censored" in arguments.only:
        cells = {(name, share, 1.0): 300 for name in ("right", "left") for share in (0.1, 0.7)}
        others = ["one limit", "stored draws", "a network, with limits that follow its inputs"]
        cells |= {(name, 0.4, 1.0): 300 for name in others}
        cells |= {("a fitted Weibull", 0.4, 1.0): 150, ("right", 0.4, 1.3): 200}
        rows = [
            [
                name,
                f"{sum(r['share']) / len(r['share']):.0%}",
                shape,
                len(r["share"]),
                rate(r["pvalue"]),
            ]
            for (name, _, shape), r in simulate(censored, cells, arguments).items()
        ]
        print_table(["limits", "censored", "Weibull shape", "runs", "rejected"], rows)
    if "rare" in arguments.only:
        cells = {(0.01, 2000, 0): 400, (0.01, 2000, 5): 400, (0.01, 400, 5): 400}
        found = simulate(rare, cells | {(0.02, 2000, 0): 200}, arguments)
        rows = [[*cell, rate(r["pvalue"])] for cell, r in found.items()]
        print_table(["true hazard", "rows", "inputs", "rejected"], rows)


if __name__ == "__main__":
    main()
