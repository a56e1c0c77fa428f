"""The level and power of `criticize` on weighted rows, and on censored values."""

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


def main():
    arguments = options(__doc__, simulation=True, sections=["weights", "censored"])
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


if __name__ == "__main__":
    main()
