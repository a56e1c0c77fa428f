"""Calling a denoiser by its library's convention, at the noise levels that matter for the rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.devices import dtype_on, like
from .._runtime.errors import NotFiniteError, trial
from .._runtime.modules import cast, eagerly, eval_mode, explaining_absent_weights, unwrapped
from .._runtime.objects import input_device, parameters_of, weight_dtypes
from .._runtime.seeds import derive, generator, seeded
from .._runtime.workspace import RowMeter, Workspace, split
from ..families import Denoiser
from ..families._denoiser import Schedule

_TRIAL_ROWS = 7  # few weights have this many rows, so activations can be told from them
DRAWS = 4  # for each row at each level: two pairs (ε, −ε)
_LEVELS = 8
_FINEST = 0.03  # the lowest of them, as a share of the data's spread
_NUMBERS_PER_CHUNK = 2**18  # fixed, so that the memory budget does not change the noise


class Network:
    """Takes and returns tensors on the data's device, in the data's shape."""

    def __init__(
        self, model: Denoiser, device: torch.device, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        """`device` and `dtype` are for a function, or a module with no weights to go by."""
        self._model = model
        self._workspace = workspace
        owner = getattr(model.module, "__self__", model.module)  # a method's module
        weights = [owner] if isinstance(owner, nn.Module) else []
        self.device = input_device(*weights) or device
        self._input_dtypes = weight_dtypes(*weights) or [dtype_on(self.device, dtype)]
        self.dtype = self._input_dtypes[0]
        if self.dtype == torch.float64:  # a function may hold a float32 network
            self._input_dtypes.append(torch.float32)
        self._learns_variance = _learns_variance(unwrapped(owner), model.schedule)
        self._call = _convention(model)
        self._row_bytes: int | None = None

    @torch.no_grad()
    def __call__(self, noised: Tensor, times: Tensor, context: Tensor | None, seed: int) -> Tensor:
        """In eval mode, and in as many passes as the memory needs. A few rows measure that."""
        output = torch.empty_like(noised)

        def run(rows: slice) -> None:
            given = None if context is None else context[rows]
            output[rows] = like(self._forward(noised[rows], times[rows], given), output)

        owners, done = (self._model.module, self._model.fn), 0
        with seeded(seed, self.device), eval_mode(*owners), explaining_absent_weights(*owners):
            if self._row_bytes is None:
                done = min(_TRIAL_ROWS, len(noised))
                with RowMeter(done) as meter:  # which a compiler cannot trace
                    eagerly(partial(self._find_input_dtype, lambda: run(slice(done))))
                self._row_bytes = max(meter.widest_row, noised[0].nbytes)
            for rows in self._workspace.slices_per_pass(len(noised) - done, self._row_bytes, done):
                run(rows)
        if not output.sum().isfinite() and (lost := ~output.isfinite()).any():
            rows_lost = lost.reshape(len(lost), -1).any(1)
            raise NotFiniteError(
                f"The network's output is not finite (NaN or infinite) at t = "
                f"{times[rows_lost][0]:.4g}. Training may have diverged, or half precision "
                "overflowed. If it was never trained at that time, pass times=."
            )
        return output

    def _find_input_dtype(self, run: Callable[[], None]) -> None:
        """Drop dtypes until one runs. The first layer may have another than most of the weights."""
        while len(self._input_dtypes) > 1:
            with trial(RuntimeError):
                return run()
            del self._input_dtypes[0]
        run()

    def _forward(self, noised: Tensor, times: Tensor, context: Tensor | None) -> Tensor:
        dtype = self._input_dtypes[0]
        # Copies, since a network may work in place.
        x, *c = (cast(a, self.device, dtype).clone() for a in (noised, context) if a is not None)
        t = cast(times, self.device, dtype if times.dtype == self.dtype else times.dtype)
        output = self._call(x, t.clone(), *c)
        if not isinstance(output, Tensor):
            output = getattr(output, "sample", output)  # diffusers' networks
        if isinstance(output, tuple) and len(output) == 1:
            output = output[0]
        if not isinstance(output, Tensor):
            raise TypeError(
                f"The network must return a tensor; got {type(output).__name__}. Pick out its "
                "prediction with fn=lambda net, x_t, t: net(x_t, t)[0], or the like."
            )
        if self._learns_variance and output.shape[1:2] == (2 * noised.shape[1],):
            output = output[:, : noised.shape[1]]
        if output.squeeze().shape != noised.squeeze().shape:
            raise ValueError(
                f"The network must return the shape of x_t, {tuple(noised.shape)}; got "
                f"{tuple(output.shape)}. Its t has shape {tuple(times.shape)}. Use fn= to reshape "
                "t, or to pick the prediction out of the output."
            )
        return output.reshape(noised.shape)


def _convention(model: Denoiser) -> Callable[..., Any]:
    """The call as a function of (x_t, t) or (x_t, t, c)."""
    fn = model.fn
    if fn is not None:
        return lambda *arguments: fn(model.module, *arguments)
    module = unwrapped(model.module)
    names = list(parameters_of(module))
    if names[:1] == ["t"]:  # torchcfm's U-Net, and vector fields written for an ODE solver
        return lambda x, t, *c: module(t, x, *c)
    if names == ["x"] and getattr(module, "time_varying", False):  # torchcfm's MLP
        return lambda x, t, *c: module(torch.cat([x, *c, t[:, None].to(x.dtype)], 1))
    if names[1:2] == ["encoder_hidden_states"] and "timestep" in names:  # diffusers' transformers
        return lambda x, t, *c: module(x, *c, timestep=t)
    return module


def _learns_variance(module: Any, scheduler: Any) -> bool:
    """Whether further channels of the output may hold a variance, as diffusers allows."""
    kind = getattr(getattr(scheduler, "config", None), "variance_type", None)
    config = getattr(module, "config", None)
    taken, given = (getattr(config, name, None) for name in ("in_channels", "out_channels"))
    return kind in ("learned", "learned_range") or (taken is not None and given == 2 * taken)


class NoiseLevel(NamedTuple):
    """A stretch of the schedule. Each pair of draws takes a time of its own from it."""

    entries: Tensor  # of the schedule, in order of rising noise
    widths: Tensor  # of each entry, in log(σ/α)


class NoisedRows(NamedTuple):
    """For k rows, with shapes (k, DRAWS, d) or, for the schedule's values, (k, DRAWS, 1)."""

    rows: Tensor
    entries: Tensor
    alpha: Tensor
    sigma: Tensor
    noised: Tensor
    noise: Tensor
    output: Tensor
    predicted: Tensor  # the network's estimate of the noise


@dataclass(frozen=True)
class Noising:
    """The rows under the forward process x_t = α·x + σ·ε, and the network's estimates of ε.

    The noise comes in antithetic pairs (ε, −ε). Times are drawn evenly in log(σ/α), which is how
    the variational bound weighs the loss (Kingma, Salimans, Poole and Ho, 2021).
    """

    network: Network
    schedule: Schedule
    prediction: str
    x: Tensor  # (n, *event)
    context: Tensor | None
    seed: int

    @cached_property
    def flat(self) -> Tensor:
        """(n, d), at the precision that noise is added in."""
        dtype = torch.promote_types(self.network.dtype, torch.float32)
        return self.x.reshape(len(self.x), -1).to(dtype)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a typical cell."""
        return float(self.flat.var(0).mean().sqrt()) or float(self.flat.abs().max()) or 1.0

    @cached_property
    def extent(self) -> float:
        """How far apart two rows are in one cell, at most."""
        return float((self.flat.amax(0) - self.flat.amin(0)).max()) or self.spread

    @cached_property
    def widest_spread(self) -> float:
        """The standard deviation along the first principal axis, by power iteration."""
        gaps = self.flat - self.flat.mean(0)
        axis = gaps[gaps.norm(dim=1).argmax()]
        for _ in range(4):
            axis = gaps @ torch.nn.functional.normalize(axis, dim=0) @ gaps
        return max(self.spread, float(axis.norm() / len(gaps)) ** 0.5)

    @cached_property
    def levels(self) -> list[NoiseLevel]:
        """Even steps in log(σ/α), until the noise drowns the data, and one more at each end."""
        noise = self.schedule.log_noise
        if len(noise) == 1:
            return [NoiseLevel(noise.new_zeros(1, dtype=torch.int64), torch.ones_like(noise))]
        borders = torch.cat([noise[:1], (noise[1:] + noise[:-1]) / 2, noise[-1:]])
        widths = borders.diff()
        first, last = float(noise[0]), float(noise[-1])
        low = max(first, math.log(_FINEST * self.spread))
        high = min(last, math.log(3 * self.widest_spread))
        if high - low < 1:  # the schedule hardly reaches those
            low, high = first, last
        step = (high - low) / _LEVELS
        places = ((noise - low) / step).floor()
        # An end that is shorter than half a step joins its neighbour.
        places = places.clamp(-int(low - first > step / 2), _LEVELS - int(last - high <= step / 2))
        if len(noise) <= _LEVELS:
            places = noise.argsort().double()
        wanted = [p for p in places.unique() if not self.schedule.endless or 0 <= p < _LEVELS]
        members = [(places == place).nonzero()[:, 0] for place in wanted]
        levels = [NoiseLevel(entries, widths[entries]) for entries in members]
        return [level for level in levels if level.widths.any()]

    def middle_of(self, index: int) -> int:
        """An entry of the schedule that stands for a level."""
        entries = self.levels[index].entries
        return int(entries[len(entries) // 2])

    def times_of(self, first: int, last: int) -> tuple[float, float]:
        """The range of times that these levels cover, as the network takes them."""
        ends = self.levels[first].entries[0], self.levels[last].entries[-1]
        low, high = sorted(float(self.schedule.times[entry]) for entry in ends)
        return low, high

    def draws(self, index: int, rows: Tensor, process: int = 0) -> Iterator[NoisedRows]:
        """These rows at one level, chunk by chunk. The same arguments give the same noise."""
        level, (_, d), device = self.levels[index], self.flat.shape, self.flat.device
        source = generator(derive(self.seed, f"noise of process {process}", index), device)
        choices, chances = level.entries.to(device), level.widths.to(device)
        for part in split(len(rows), max(16, _NUMBERS_PER_CHUNK // d)):
            chunk = rows[part]
            shape = (len(chunk), DRAWS // 2)
            picks = torch.multinomial(chances, math.prod(shape), True, generator=source)
            entries = choices[picks].view(*shape, 1).repeat(1, 2, 1)
            noise = torch.randn(*shape, d, generator=source, dtype=torch.float32, device=device)
            noise = torch.cat([noise, -noise], 1).to(self.flat.dtype)
            alpha, sigma = self.at(entries, self.schedule.alpha, self.schedule.sigma)
            noised = (sigma * noise).addcmul_(alpha, self.flat[chunk, None])
            output = self.output(noised, entries, chunk)
            predicted = self.as_noise(output, noised, entries, self.prediction)
            yield NoisedRows(chunk, entries, alpha, sigma, noised, noise, output, predicted)

    def output(self, noised: Tensor, entries: Tensor, rows: Tensor) -> Tensor:
        """The network on (k, m, d) points: m for each of these rows, with that row's context."""
        times = self.schedule.times.to(entries.device)[entries.flatten()]
        context = self.context
        if context is not None:
            context = context[rows].repeat_interleave(noised.shape[1], 0)
        shaped = noised.reshape(-1, *self.x.shape[1:])
        return self.network(shaped, times, context, derive(self.seed, "network")).view(noised.shape)

    def as_noise(self, output: Tensor, noised: Tensor, entries: Tensor, prediction: str) -> Tensor:
        """The estimate of ε, if the output is this kind of prediction."""
        if prediction == "noise":
            return output
        of_noised, of_output = self.at(entries, *self.schedule.to_noise(prediction))
        return (of_output * output).addcmul_(of_noised, noised)

    def at(self, entries: Tensor, *columns: Tensor) -> list[Tensor]:
        """Columns of the schedule at these entries, in the rows' dtype and on their device."""
        return [column.to(self.flat)[entries] for column in columns]
