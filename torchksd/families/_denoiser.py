"""The wrapper for a diffusion or flow-matching network, and any noise schedule as one table."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime.devices import CPU, in_float64, moved, working_device
from .._runtime.errors import one_of, optional_function
from .._runtime.modules import gradient, plain_autograd, require_unsharded, tracked

PREDICTIONS = ("noise", "data", "v", "velocity", "score")
_DIFFUSERS_PREDICTIONS = {
    "epsilon": "noise",
    "sample": "data",
    "v_prediction": "v",
    "flow_prediction": "velocity",
}
_STEPS = 2000  # of the table, where time is continuous
Path = Callable[[Tensor], Any]  # t to (α, σ)


@dataclass(frozen=True)
class Schedule:
    """The forward process x_t = α(t)·x + σ(t)·ε, as a table over t.

    It is in order of rising noise, without the ends where α or σ is 0.
    """

    times: Tensor  # as the network takes them
    alpha: Tensor
    sigma: Tensor
    rates: tuple[Tensor, Tensor] | None  # of α and σ, in the time that a velocity is measured in
    prediction: str | None  # the usual one
    last_signal: float  # α/σ where sampling starts
    endless: bool = False  # nothing says which of its levels the network was trained on

    @property
    def log_noise(self) -> Tensor:
        """log(σ/α), which is −½ of the log signal-to-noise ratio."""
        return (self.sigma / self.alpha).log()

    def to_noise(self, prediction: str) -> tuple[Tensor, Tensor]:
        """At each time, a and b such that the predicted noise is a·x_t + b·output."""
        alpha, sigma = self.alpha, self.sigma
        if prediction == "noise":
            return torch.zeros_like(sigma), torch.ones_like(sigma)
        if prediction == "score":  # −ε/σ
            return torch.zeros_like(sigma), -sigma
        if prediction == "data":
            return 1 / sigma, -alpha / sigma
        # The other two are p·x + q·ε, which is solved with x_t = α·x + σ·ε.
        weights = (-sigma, alpha) if prediction == "v" else self.rates
        if weights is None:
            raise ValueError(
                "prediction='velocity' needs continuous times, and a schedule that torch can "
                "differentiate in t. For diffusers' 'v_prediction', use prediction='v'."
            )
        p, q = weights
        determinant = alpha * q - sigma * p
        return -p / determinant, alpha / determinant


@plain_autograd()
def read_schedule(schedule: Any, times: Any, dtype: torch.dtype) -> Schedule:
    """For a network that works in `dtype`, to which continuous times are rounded."""
    if hasattr(schedule, "config") and hasattr(schedule, "set_timesteps"):
        return _from_diffusers(schedule, times)
    if isinstance(schedule, str):
        if one_of("schedule", schedule, ("sigma", "flow")) == "flow":
            grid = _read_times((0.01, 0.99) if times is None else times, dtype)
            return replace(_tabulate(lambda t: (t, 1 - t), grid, "velocity"), last_signal=0.0)
        if times is None:
            grid = torch.logspace(-8, 8, 2 * _STEPS, dtype=torch.float64, device="cpu").to(dtype)
            table = _tabulate(lambda t: (1.0, t), grid[grid.isfinite()].unique(), "noise")
            return replace(table, last_signal=0.0, endless=True)
        return _tabulate(lambda t: (1.0, t), _read_times(times, dtype), "noise")
    if not callable(schedule) or isinstance(schedule, type):
        raise TypeError(
            "schedule must be a diffusers scheduler, 'sigma', 'flow', or a function from t to "
            f"(alpha, sigma); got {type(schedule).__name__}."
        )
    if times is None:
        raise ValueError(
            "A schedule that is a function needs times=: the times that the network was trained "
            "on, such as torch.arange(1000), or their two ends, such as (0.0, 1.0)."
        )
    return _tabulate(schedule, _read_times(times, dtype, may_be_whole=True), None)


def _from_diffusers(scheduler: Any, times: Any) -> Schedule:
    """The schedule of training, which `set_timesteps` does not change."""
    config, name = scheduler.config, type(scheduler).__name__
    count = config.get("num_train_timesteps")
    declared = _DIFFUSERS_PREDICTIONS.get(config.get("prediction_type", "epsilon"))
    matches_flow = any(kind.__name__.startswith("FlowMatch") for kind in type(scheduler).__mro__)
    if (matches_flow or config.get("use_flow_sigmas")) and not config.get("invert_sigmas"):
        if times is None:
            shift = config.get("shift" if matches_flow else "flow_shift", 1.0)
            shift = 1.0 if config.get("use_dynamic_shifting") else shift
            sigma = torch.arange(1, count + 1, dtype=torch.float64, device="cpu") / count
            times = count * shift * sigma / (1 + (shift - 1) * sigma)
        grid = _read_times(times, torch.float32)  # diffusers' networks cast it after embedding it
        # With these sigmas, what diffusers makes of "v_prediction" is neither a v nor a velocity.
        prediction = "velocity" if matches_flow else None if declared == "v" else declared
        table = _tabulate(lambda t: (1 - t / count, t / count), grid, prediction, unit=count)
        return replace(table, last_signal=0.0)
    if not hasattr(scheduler, "alphas_cumprod") or config.get("timestep_type") == "continuous":
        raise ValueError(
            f"This {name} does not say how the network was trained in a way that can be read "
            "here. Pass schedule='sigma', or a function from t to (alpha, sigma), with "
            "fn=lambda net, x_t, t: ... to scale the network's input and output."
        )
    # Euler's scheduler and its kin add noise as x + σ·ε, but scale the sum back to this.
    kept = moved(scheduler.alphas_cumprod.detach(), CPU, torch.float64, copy=True)
    if config.get("rescale_betas_zero_snr"):
        kept[-1] = 0.0  # some put 2⁻²⁴ here, which may be more than the step before keeps
    grid = _read_times(range(len(kept)) if times is None else times, torch.float64, True).cpu()
    if grid.min() < 0 or grid.max() > len(kept) - 1:
        raise ValueError(f"times must be timesteps of the {name}, from 0 to {len(kept) - 1}.")
    grid = grid.float() if (grid != grid.round()).any() else grid.long()
    last_signal = float((kept[-1] / (1 - kept[-1])).sqrt())
    return replace(
        _tabulate(partial(_between_steps, kept), grid, declared), last_signal=last_signal
    )


def _between_steps(kept: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Between two whole timesteps σ/α is linear in t, as in Euler's scheduler."""
    t = t.detach().double()
    ratios = ((1 - kept) / kept.clamp_min(1e-100)).sqrt()
    ratio = ratios[t.floor().long()].lerp(ratios[t.ceil().long()], t.frac())
    alpha = (1 + ratio**2).rsqrt()
    return alpha, alpha * ratio


def _read_times(times: Any, dtype: torch.dtype, may_be_whole: bool = False) -> Tensor:
    """Distinct and rising. Two plain numbers are the ends of a range."""
    if isinstance(times, tuple | list) and len(times) == 2:
        first, last = sorted(times)
        if may_be_whole and all(isinstance(t, numbers.Integral) for t in times) and last > 1:
            times = range(first, last + 1)
        else:
            # Closer together near the ends, where log(σ/α) moves fastest.
            angles = torch.linspace(0, torch.pi / 2, _STEPS, dtype=torch.float64, device="cpu")
            times = first + (last - first) * angles.sin().square()
    grid = times.detach() if isinstance(times, Tensor) else torch.tensor(times, device="cpu")
    if grid.ndim != 1 or not len(grid) or not grid.isfinite().all():
        raise ValueError("times must be a list of finite times, or the two ends of their range.")
    whole = may_be_whole and not grid.is_floating_point()
    return moved(grid, working_device(grid.device), torch.int64 if whole else dtype).unique()


def _tabulate(path: Path, times: Tensor, prediction: str | None, *, unit: float = 1.0) -> Schedule:
    """α, σ and their derivatives at these times. A velocity is a change for each `unit` of t."""
    t = tracked(times.double()) if times.is_floating_point() else times
    pair = path(t)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("The schedule must return (alpha, sigma) for a tensor of times.")
    tensors = (in_float64(part, t.device) for part in pair)
    alpha, sigma = (tensor.flatten().expand(len(t)) for tensor in tensors)
    columns = [alpha, sigma]
    if t.requires_grad and (alpha.requires_grad or sigma.requires_grad):
        columns += [unit * gradient(alpha, t), unit * gradient(sigma, t)]
    table = torch.stack(columns).detach().cpu()
    times = times.cpu()
    order = _by_rising_noise(times, table[0], table[1])
    last_signal = float((table[0] / table[1]).abs().min())
    alpha, sigma, *rates = table[:, order]
    speeds = (rates[0], rates[1]) if rates else None
    return Schedule(times[order], alpha, sigma, speeds, prediction, last_signal)


def _by_rising_noise(times: Tensor, alpha: Tensor, sigma: Tensor) -> Tensor:
    """The entries that hold both data and noise, by more than rounding errors would."""
    rounding = 1e-6
    invalid = ~(alpha.isfinite() & sigma.isfinite() & (alpha > -rounding) & (sigma > -rounding))
    if invalid.any():
        at = int(invalid.nonzero()[0])
        raise ValueError(
            f"The schedule gives alpha = {alpha[at]:.3g} and sigma = {sigma[at]:.3g} at t = "
            f"{times[at]:g}. Both must be finite and not negative; check it, and times=."
        )
    angle = torch.atan2(sigma, alpha)  # it rises with σ/α, and is finite at both ends
    rising = bool(angle[-1] >= angle[0])
    backwards = (angle.diff() if rising else -angle.diff()) < -rounding
    if backwards.any() or (len(times) > 1 and angle[-1] == angle[0]):
        at = int(backwards.int().argmax())
        raise ValueError(
            "The schedule is not monotone: sigma / alpha must keep rising, or keep falling, with "
            f"t, and near t = {times[at]:g} it does not. Check the schedule, and times=."
        )
    usable = (alpha > rounding * sigma.clamp_max(1)) & (sigma > rounding**2 * alpha)
    if not usable.any():
        raise ValueError("At each of these times alpha or sigma is 0. Give times= between those.")
    entries = usable.nonzero()[:, 0]
    return entries[angle[entries].argsort(stable=True)]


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
        self.fn = optional_function("fn", fn, "fn(module, x_t, t)")
        self.schedule = schedule
        self.times = times
        self.sample = optional_function("sample", sample, "sample(module, n)")

    def __repr__(self) -> str:
        return f"Denoiser({getattr(self.module, '__name__', type(self.module).__name__)})"
