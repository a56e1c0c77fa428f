"""Calling the user's network: by its library's convention, in batches, and without changing it."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...._base import (
    Workspace,
    cast,
    eval_mode,
    explaining_absent_weights,
    input_device,
    seeded,
    unwrapped,
    weight_dtypes,
)
from ....families import Denoiser

_TRIAL_ROWS = 7  # few weights have this many rows, so activations can be told from them


class Network:
    """Takes and returns tensors on the data's device, in the data's shape."""

    def __init__(
        self, model: Denoiser, device: torch.device, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        """`device` and `dtype` are for a function, or a module with no weights to go by."""
        self._model = model
        self._workspace = workspace
        owner = _owner_of(model)
        weights = [owner] if isinstance(owner, nn.Module) else []
        self._device = input_device(*weights) or device
        self.dtype, *self._other_dtypes = weight_dtypes(*weights) or [dtype]
        if self.dtype == torch.float64:  # a function may hold a float32 network
            self._other_dtypes.append(torch.float32)
        self._given_dtype = self.dtype
        self._call = _convention(model)
        self._bytes_per_row: int | None = None

    @contextmanager
    def running(self, seed: int) -> Iterator[None]:
        given = self._model.module, self._model.fn
        with (
            seeded(seed, self._device),
            eval_mode(*given),
            explaining_absent_weights(*given),
            torch.no_grad(),
        ):
            yield

    def __call__(self, noised: Tensor, times: Tensor, context: Tensor | None) -> Tensor:
        output = torch.empty_like(noised)

        def run(rows: slice) -> None:
            given = None if context is None else context[rows]
            output[rows] = self._forward(noised[rows], times[rows], given)

        done = 0
        if self._bytes_per_row is None:
            done = min(_TRIAL_ROWS, len(noised))
            with _LargestTensor(done) as watch:
                self._try(partial(run, slice(0, done)))
            self._bytes_per_row = max(watch.size // done, noised[0].nbytes)
        for rows in self._workspace.slices_per_pass(len(noised) - done, self._bytes_per_row, done):
            run(rows)
        if not output.sum().isfinite() and (lost := ~output.isfinite()).any():
            rows_lost = lost.reshape(len(lost), -1).any(1)
            raise ValueError(
                f"The network's output is not finite (NaN or infinite) at t = "
                f"{times[rows_lost][0]:.4g}. Training may have diverged, or half precision "
                "overflowed. If it was never trained at that time, pass times=."
            )
        return output

    def _try(self, run: Callable[[], None]) -> None:
        """The first layer may have another dtype than most of the weights."""
        try:
            run()
        except RuntimeError:
            if not self._other_dtypes:
                raise
            self._given_dtype = self._other_dtypes.pop(0)
            self._try(run)

    def _forward(self, noised: Tensor, times: Tensor, context: Tensor | None) -> Tensor:
        dtype = self._given_dtype
        # Copies, since a network may work in place.
        x, *c = (cast(a, self._device, dtype).clone() for a in (noised, context) if a is not None)
        t = cast(times, self._device, dtype if times.dtype == self.dtype else times.dtype)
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
        if _learns_variance(self._model) and output.shape[1:2] == (2 * noised.shape[1],):
            output = output[:, : noised.shape[1]]
        if output.squeeze().shape != noised.squeeze().shape:
            raise ValueError(
                f"The network must return the shape of x_t, {tuple(noised.shape)}; got "
                f"{tuple(output.shape)}. Its t has shape {tuple(times.shape)}. Use fn= to reshape "
                "t, or to pick the prediction out of the output."
            )
        return output.reshape(noised.shape)


def _owner_of(model: Denoiser) -> Any:
    """What holds the weights: the module, also if only a method of it was given."""
    return getattr(model.module, "__self__", model.module)


def _convention(model: Denoiser) -> Callable[..., Any]:
    """The call as a function of (x_t, t) or (x_t, t, c)."""
    fn = model.fn
    if fn is not None:
        return lambda *arguments: fn(model.module, *arguments)
    module = unwrapped(model.module)
    try:
        names = list(inspect.signature(getattr(module, "forward", module)).parameters)
    except (TypeError, ValueError):  # such as a scripted module
        names = []
    if names[:1] == ["t"]:  # torchcfm's U-Net, and vector fields written for an ODE solver
        return lambda x, t, *c: module(t, x, *c)
    if names == ["x"] and getattr(module, "time_varying", False):  # torchcfm's MLP
        return lambda x, t, *c: module(torch.cat([x, *c, t[:, None].to(x.dtype)], 1))
    if names[1:2] == ["encoder_hidden_states"] and "timestep" in names:  # diffusers' transformers
        return lambda x, t, *c: module(x, *c, timestep=t)
    return module


def _learns_variance(model: Denoiser) -> bool:
    """Whether further channels of the output may hold a variance, as diffusers allows."""
    kind = getattr(getattr(model.schedule, "config", None), "variance_type", None)
    config = getattr(unwrapped(_owner_of(model)), "config", None)
    taken, given = (getattr(config, name, None) for name in ("in_channels", "out_channels"))
    return kind in ("learned", "learned_range") or (taken is not None and given == 2 * taken)


class _LargestTensor(TorchFunctionMode):
    """The bytes of the largest result that has a part for each of `rows` rows."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows = rows
        self.size = 0

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.numel() % self.rows == 0:
            self.size = max(self.size, result.numel() * result.element_size())
        return result
