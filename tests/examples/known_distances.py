"""Models and data whose total variation distance is known."""

import numpy as np
import torch
import torch.distributions as D
from scipy import stats

from torchksd.families import (
    Autoregressive,
    Denoiser,
    Ensemble,
    Gaussian,
    Generated,
    LogDensity,
    Quantiles,
    Sampler,
)

QUICK = {"checks": ["column"], "n_resamples": 39, "progress": False}  # the misfit is the same


def of_shift(size):
    """The distance between two standard normals that lie so far apart."""
    return 2 * stats.norm.cdf(np.abs(size) / 2) - 1


def of_ratio(ratio):
    """The same, for two standard deviations in this ratio."""
    ratio = np.maximum(ratio, 1 / ratio) + 1e-9
    cross = np.sqrt(2 * np.log(ratio) / (1 - ratio**-2))
    return 2 * (stats.norm.cdf(cross) - stats.norm.cdf(cross / ratio))


def standard(d):
    return D.Independent(D.Normal(torch.zeros(d), 1.0), 1)


def plain_case(name, n):
    """A model, its data, the call's options, and the true distance."""
    x, c = torch.randn(n, 32), torch.randn(n, 6)
    by_row = D.Normal(torch.zeros(n), 1.0), {"context": c}
    if name == "a right model":
        return standard(4), x[:, :4], {}, 0.0
    if name == "one of 4 columns shifted by 0.2":
        return standard(4), x[:, :4] + 0.2 * torch.eye(4)[0], {}, of_shift(0.2)
    if name == "32 columns shifted by 0.05":
        return standard(32), x + 0.05, {}, of_shift(0.05 * 32**0.5)
    if name == "a correlation of 0.3 among 8":
        law = D.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.3], [0.3, 1]]))
        x[:, 2:4], draws = law.sample((n,)), standard(2).sample((200_000,))
        ratios = (law.log_prob(draws) - standard(2).log_prob(draws)).exp()
        return standard(8), x[:, :8], {}, float((1 - ratios).clamp_min(0).mean())
    if name == "a spread that follows one of 6 inputs":
        spreads = (0.26 * c[:, 2]).exp()
        return by_row[0], spreads * x[:, 0], by_row[1], of_ratio(spreads.double().numpy()).mean()
    shifts = 1.0 * ((c[:, 1] > 0.5) & (c[:, 4] > 0.45))
    return by_row[0], x[:, 0] + shifts, by_row[1], of_shift(shifts.numpy()).mean()


PLAIN = [
    "a right model",
    "one of 4 columns shifted by 0.2",
    "32 columns shifted by 0.05",
    "a correlation of 0.3 among 8",
    "a spread that follows one of 6 inputs",
    "a shift in a pocket of two inputs",
]


def source_case(name, shift, n):
    """Each source, for data that are shifted by so many standard deviations."""
    mean, x, distance = torch.randn(n), torch.randn(n) + shift, of_shift(shift)
    rows = torch.stack([x, torch.randn(n)], 1)
    if name == "groups":
        groups = torch.arange(n) // 10
        x = 0.6 * torch.randn(n // 10)[groups] + 0.8 * torch.randn(n) + shift
        return D.Normal(mean, 1.0), mean + x, {"groups": groups, "context": mean}, distance
    if name == "labels":
        model, truth = (
            D.Categorical(logits=mean[:, None] * torch.arange(3.0) * f) for f in (1, 1 + 3 * shift)
        )
        return model, truth.sample(), {}, float((model.probs - truth.probs).abs().sum(1).mean() / 2)
    if name == "tokens":
        logits = 1.5 * torch.randn(n // 50, 50, 20)
        model, truth = (D.Categorical(logits=logits * f) for f in (1, 1 + shift))
        distance = float((model.probs - truth.probs).abs().sum(2).mean() / 2)
        return Autoregressive(logits), truth.sample(), {}, distance
    if name == "a fitted family":  # its distance from the best member, for two bumps
        x = torch.randn(n) + 5 * shift * torch.randn(n).sign()
        grid = np.linspace(-9, 9, 4001)
        truth = (stats.norm.pdf(grid, 5 * shift) + stats.norm.pdf(grid, -5 * shift)) / 2
        fitted = stats.norm.pdf(grid, float(x.mean()), float(x.std()))
        return Gaussian(1), x, {}, np.abs(truth - fitted).sum() * (grid[1] - grid[0]) / 2
    levels = torch.arange(1, 10) / 10
    quantiles = mean[:, None] + D.Normal(0.0, 1.0).icdf(levels)

    def network(noised, t):
        return noised * (t / (1 + t**2))[:, None]

    model, x = {
        "a law": lambda: (standard(2), rows),
        "a sampler": lambda: (Sampler(lambda n: torch.randn(n, 2)), rows),
        "chains": lambda: (LogDensity(lambda x: -x.square().sum(1) / 2), rows),
        "a law for each row": lambda: (D.Normal(mean, 1.0), mean + x),
        "an ensemble": lambda: (Ensemble(mean + torch.randn(16, n)), mean + x),
        "generated rows": lambda: (Generated(torch.randn(3 * n, 2)), rows),
        "quantiles": lambda: (Quantiles(quantiles, levels, dim=-1), mean + x),
        "steps": lambda: (
            Autoregressive(D.Normal(mean.view(10, -1), 1.0)),
            (mean + x).view(10, -1),
        ),
        "a denoiser's sampler": lambda: (
            Denoiser(
                network, schedule="sigma", times=[1.0], sample=lambda net, n: torch.randn(n, 2)
            ),
            rows,
        ),
    }[name]()
    return model, x, {}, distance


SOURCES = [
    "a law",
    "a sampler",
    "chains",
    "a fitted family",
    "a law for each row",
    "labels",
    "groups",
    "an ensemble",
    "generated rows",
    "quantiles",
    "steps",
    "tokens",
    "a denoiser's sampler",
]
