"""Rotated data, of which one axis has another shape than the model's, with the same variance."""

import functools

import torch
import torch.distributions as D
from models import normal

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
