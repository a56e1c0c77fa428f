"""The level and power of `criticize` on weighted rows, and on censored values."""

import functools

import torch
import torch.distributions as D
from common import options, print_table, rate, simulate
from weights import DESIGNS

from torchksd import criticize
from torchksd.families import DistributionFamily, Ensemble, Gaussian

QUICK = {"n_resamples": 399, "progress": False}
N = 400


def weighted(design, model, device):
    make, n = DESIGNS[design]
    x, weights = make(n, device)
    return {
        "pvalue": criticize(Gaussian(1), x, weights=weights, fit=model == "fitted", **QUICK).pvalue
    }


def observed(times, limits, side=1):
    """What would be recorded, and the `censored=` that goes with it."""
    is_cut = side * (times - limits) > 0
    return times.where(~is_cut, limits), side * is_cut.int()


@functools.cache
def network():
    """A neural survival model: from four inputs to a Weibull law."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2)
        return torch.nn.Sequential(*layers).requires_grad_(False)


def censored_case(name, share, shape=1.0):
    """The model is exponential, unless it is fitted or neural. The data have this Weibull shape."""
    model, context = D.Exponential(1.0), torch.randn(N, 4)
    times = D.Weibull(1.0, shape).sample((N,))
    limits = D.Exponential(share / (1 - share)).sample((N,))
    if name == "left":
        return model, *observed(times, D.Exponential((1 - share) / share).sample((N,)), -1), None
    if name == "one limit":
        limits = torch.full_like(times, share).log().neg()
    if name == "a fitted Weibull":
        model = DistributionFamily(D.Weibull, scale=1.0, concentration=1.0)
    if name == "stored draws":
        model = Ensemble(model.sample((200, N)))
    if name == "a network, with limits that follow its inputs":
        model = D.Weibull(*network()(context).double().mul(2).exp().T)
        return model, *observed(model.sample(), limits * (0.7 * context[:, 0]).exp()), context
    return model, *observed(times, limits), None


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
