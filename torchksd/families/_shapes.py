"""Guards against silent broadcasting between the data and a model."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ._counts import draws_of


def dimension_error(expected: int, n: int, d: int) -> ValueError:
    remedy = "Check the columns and the model's dimension."
    if n * d == expected:
        remedy = (
            "To give each row a law of its own, pass criticize or KSDTest a bare Distribution "
            "whose first batch axis is the rows; for a Gaussian process, that is "
            "Normal(law.mean, law.stddev). Or pass what varies as context=, and a function that "
            "builds the law from it, as in LogDensity(lambda mean: Normal(mean, 1.0))."
        )
    elif n == expected:
        remedy = "Rows are observations: pass the transpose, x.T."
    return ValueError(
        f"The model has dimension {expected}, but x has {n} rows of dimension {d}. {remedy}"
    )


def pick_out(output: object) -> str:
    """The remedy for a model that returns something other than a tensor."""
    if isinstance(output, tuple | list):
        return "Pick it out with the wrapper's fn=, as in fn=lambda module, x: module(x)[0]."
    if isinstance(output, np.ndarray | float):
        return "Write it in torch, or pass torchksd.criticize a Sampler, which needs only draws."
    return "Pick it out with the wrapper's fn=, as in fn=lambda module, x: module(x)['log_p']."


def one_per_row(values: object, x: Tensor) -> Tensor:
    """A log density of shape (n,). One value for each coordinate means they are independent."""
    if isinstance(values, Distribution):
        raise TypeError(
            "The model's call on x returned a Distribution, not log p(x). If that call takes what "
            "x depends on, pass it as context=, and wrap the model in LogDensity."
        )
    if not isinstance(values, Tensor):
        raise TypeError(
            f"The model must return a tensor; got {type(values).__name__}. {pick_out(values)}"
        )
    if values.shape == (1, len(x)):
        return values[0]
    if values.shape not in (x.shape, (len(x),), (len(x), 1), (len(x),) + (1,) * (x.ndim - 1)):
        raise ValueError(
            f"The model returned shape {tuple(values.shape)} for x of shape {tuple(x.shape)}, not "
            "one value for each row. Check that x has the model's dimension, and that nothing "
            "broadcasts or sums over the rows. A model that differs from row to row takes what "
            "varies as context=."
        )
    return values.reshape(len(x), -1).sum(1)


def row_shape(distribution: Distribution, n: int, conditional: bool) -> tuple[int, ...]:
    """The shape of one observation. With a context, the first batch axis may be the rows."""
    batch = tuple(distribution.batch_shape)
    if conditional and batch[:1] == (n,):
        batch = batch[1:]
    return batch + tuple(distribution.event_shape)


def distribution_log_prob(distribution: Distribution, x: Tensor, conditional: bool) -> Tensor:
    n = len(x)
    d = math.prod(x.shape[1:])
    shape = row_shape(distribution, n, conditional)
    if math.prod(shape) != d:
        raise dimension_error(math.prod(shape), n, d)
    axes = [size for size in x.shape[1:] if size > 1]
    if len(axes) > 1 and len(shape) > 1 and axes != [size for size in shape if size > 1]:
        raise ValueError(f"The model's events have shape {shape}; x has {tuple(x.shape[1:])}.")
    # torch 2.6 checks a mixture's rows against its components' bounds, whose shape does not fit.
    is_mixture = isinstance(distribution, torch.distributions.MixtureSameFamily)
    refusals = (
        (ValueError, RuntimeError) if is_mixture and torch.__version__ < "2.8" else ValueError
    )
    try:
        values: Tensor = distribution.log_prob(x.reshape(n, *shape))
    except refusals as error:
        raise ValueError(
            f"The model's {type(distribution).__name__} refused some rows. Check that they lie in "
            "its support; for a fit, at the starting values too. It raised: "
            f"{str(error).splitlines()[0] if str(error) else error!r}"
        ) from error
    return values.reshape(n, -1).sum(1)


def distribution_draws(distribution: Distribution, n: int, conditional: bool) -> Tensor:
    draw = distribution.rsample if distribution.has_rsample else partial(draws_of, distribution)
    per_row = conditional and distribution.batch_shape[:1] == (n,)
    draws: Tensor = draw(() if per_row else (n,))
    return draws[:, None] if draws.ndim == 1 else draws
