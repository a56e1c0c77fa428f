"""The wrapper for a diffusion or flow-matching network."""

from collections.abc import Callable
from typing import Any

import torch

from .._base import one_of, require_unsharded
from ._schedules import PREDICTIONS, read_schedule


class Denoiser:
    """A diffusion or flow-matching network, which `criticize` tests without sampling.

    The network sees x_t = α·x + σ·ε, where ε is standard normal noise. If it is perfect, nothing
    in x_t predicts the error of its estimate of ε. Give `criticize` rows that the network was not
    trained on, on the scale that it was trained on.

    Args:
        module: a network or function called as `module(x_t, t)`, with t of shape (k,); with a
            context, as `module(x_t, t, c)`. diffusers' and torchcfm's networks work as they are.
        fn: `fn(module, x_t, t)` or `fn(module, x_t, t, c)`, to use in place of that call.
        schedule: a diffusers scheduler; "sigma" for x + t·ε; "flow" for t·x + (1 − t)·ε; or a
            function from a tensor of times to (α, σ), which needs `times`.
        prediction: what the network returns: "noise" (ε), "data" (x), "v" (α·ε − σ·x), "velocity"
            (dx_t/dt) or "score" (−ε/σ). By default it is the scheduler's own, "noise" for "sigma",
            and "velocity" for "flow".
        times: the times to test: all of them, or a pair (first, last).
        sample: `sample(module, n)` or `sample(module, n, c)`, which returns n draws. With it, the
            usual checks of the draws run too.

    >>> import torch, torchksd
    >>> def exact(x_t, t):  # for standard normal data
    ...     return x_t * (t / (1 + t**2))[:, None]
    >>> x = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
    >>> model = Denoiser(exact, schedule="sigma")
    >>> [torchksd.criticize(model, rows, rng=0).reject for rows in (x, 1.3 * x)]
    [False, True]
    """

    def __init__(
        self,
        module: Any,
        fn: Callable[..., Any] | None = None,
        *,
        schedule: Any,
        prediction: str | None = None,
        times: Any = None,
        sample: Callable[..., Any] | None = None,
    ) -> None:
        if isinstance(module, type) or (fn is None and not callable(module)):
            raise TypeError(f"Denoiser wraps a network or a function; got {module!r}.")
        if fn is not None and not callable(fn):
            raise TypeError(f"fn must be a function fn(module, x_t, t); got {fn!r}.")
        if sample is not None and not callable(sample):
            raise TypeError(f"sample must be a function sample(module, n); got {sample!r}.")
        require_unsharded(module)
        table = read_schedule(schedule, times, torch.float64)
        if prediction is None and table.prediction is None:
            raise ValueError(
                "Say what the network returns for this schedule, with prediction=: one of "
                f"{', '.join(map(repr, PREDICTIONS))}."
            )
        self.prediction = one_of("prediction", prediction or table.prediction, PREDICTIONS)
        table.to_noise(self.prediction)  # not every schedule has a velocity
        self.module = module
        self.fn = fn
        self.schedule = schedule
        self.times = times
        self.sample = sample

    def __repr__(self) -> str:
        return f"Denoiser({getattr(self.module, '__name__', type(self.module).__name__)})"
