"""`Monitor`: a look at the model in each epoch of a plain training loop."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._comparison.scores import SCORES
from .._data.loaders import is_loader
from .._predictors.base import Request
from .._report.numbers import Estimate
from .._runtime.devices import CPU
from .._runtime.errors import one_of, positive_int
from .._runtime.modules import State, plain_autograd, unwrapped
from .._runtime.objects import modules_in
from .._runtime.processes import ONE_PROCESS, Processes, require_group
from .._runtime.seeds import Rng, draw_seed
from .._runtime.workspace import DEFAULT_MAX_MEMORY
from ..families._automatic import wrapped_by
from .look import ESTIMATES, Look, plot_looks
from .rows import Asked, ValidationRows
from .scoring import INFINITE, Scored

_STATE_VERSION = 1


class Monitor(nn.Module):
    """Holds the validation rows, and looks at a model on them each time that it is called.

    A look gives the model's proper score, how far that is behind the best look, and the aggregated
    KSD test. It takes any model that `compare` takes, as it stands. A model that has diverged gets
    an infinite score and a warning. The `state_dict` holds the looks and the best weights.

    Args:
        x: the rows, as for `compare`. The model must not be trained on them.
        patience: how many looks in a row may gain nothing beyond noise before it is `stalled`.
        misfit: whether a look also estimates the misfit. That needs draws, and is much slower.
        rng: the seed of every look, so that all meet the same random numbers.
        score: one of `compare`'s by name; None takes the first that the model allows.
        n_resamples: of the KSD test.
        process_group: a `torch.distributed` group. Each rank passes its own rows, every rank makes
            each call, and all get the same looks.

    The other arguments are those of `compare`. With `mask`, `groups` or `censored` there is no KSD
    test.

    >>> from torch.distributions import Normal
    >>> monitor = Monitor(torch.randn(300, generator=torch.Generator().manual_seed(0)), patience=2)
    >>> [monitor(Normal(mean, 1.0)).is_best for mean in (2.0, 0.0, 0.5, 1.0)]
    [True, True, False, False]
    >>> monitor.stalled
    True
    """

    _place: Tensor

    def __init__(
        self,
        x: Any,
        *,
        context: Any = None,
        weights: Any = None,
        patience: int = 5,
        misfit: bool = False,
        rng: Rng = 0,
        score: str | None = None,
        mask: Any = None,
        groups: Any = None,
        censored: Any = None,
        resolution: Any = None,
        rounding: str = "nearest",
        alpha: float = 0.05,
        n_resamples: int = 199,
        nan_policy: str = "raise",
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        process_group: Any = None,
    ) -> None:
        super().__init__()
        self.patience = positive_int("patience", patience)
        self.misfit = bool(misfit)
        self.process_group = require_group(process_group)
        if groups is not None and process_group is not None:
            raise ValueError(
                "groups= cannot be matched between ranks. Give every rank all the rows, and leave "
                "process_group= out."
            )
        request = Request(
            model=None,
            x=x,
            context=context,
            mask=mask,
            by_row={"groups": groups, "weights": weights, "censored": censored},
            resolution=resolution,
            rounding=rounding,
            alpha=alpha,
            n_resamples=n_resamples,
            nan_policy=nan_policy,
            max_memory=max_memory,
            seed=draw_seed(rng),
            fit=False,
            scoring=True,
            monitoring=True,
            needs_scores=True,
        )
        self._rows = ValidationRows(request)
        self._score_name = None if score is None else one_of("score", score, SCORES)
        self.register_buffer("_place", torch.empty(0, device=CPU), persistent=False)  # for `to`
        self._looks: list[Look] = []
        self._best: Scored | None = None
        self._last_gain: Scored | None = None  # the latest look that gained more than noise
        self._looks_since_gain = 0
        self._weights: list[State] = []
        self._checksum = 0.0  # of the rows that the best look was on
        may_be_sequences = is_loader(x) or isinstance(x, Mapping | list | tuple)
        if process_group is None and not may_be_sequences:
            self._rows.read(ONE_PROCESS)

    @property
    def history(self) -> list[Look]:
        """The looks so far."""
        return list(self._looks)

    @property
    def stalled(self) -> bool:
        """Whether `patience` looks in a row have gained nothing beyond noise.

        Small gains add up: each look is set against the best, and against the last that did gain.
        """
        return self._looks_since_gain >= self.patience

    def forward(self, model: Any) -> Look:
        """Look at the model, and keep a copy of its weights if it is the best so far."""
        with plain_autograd():
            processes = Processes(self.process_group, model, self._rows.request.x)
            asked = Asked(self._score_name, self._best and self._best.name, self.misfit)
            found = self._rows.examine(model, processes, self._place.device, asked)
            scored, fields = processes.exchange(found, CPU)[0]  # so that all ranks stall together
            look = self._ranked(scored, fields)
            if look.is_best:
                self._weights = []  # first, or three copies would be held at once
                self._weights = _copy_weights(model)
        self._looks.append(look)
        return look

    def restore(self, model: Any) -> None:
        """Load the best look's weights into the model."""
        if self._best is None:
            raise ValueError("No look has had a finite score yet, so there is nothing to restore.")
        if not self._weights:
            raise ValueError(
                "The monitor was given a model's outputs or its Distribution, which has no weights "
                "to keep. Call it with the module itself."
            )
        networks = _networks(model)
        if [_shapes(_tensors_of(each)) for each in networks] != list(map(_shapes, self._weights)):
            raise ValueError(
                f"This {type(model).__name__} does not have the weights of the best look. Pass "
                "restore the model that the monitor was called with, or one that is built like it."
            )
        for network, state in zip(networks, self._weights, strict=True):
            network.load_state_dict(state, strict=False)  # not strict, for what is no tensor

    def plot(self) -> Any:
        """The history, as a matplotlib figure."""
        if not self._looks:
            raise ValueError("There is nothing to plot yet. Call the monitor with a model first.")
        return plot_looks(self._looks)

    def _ranked(self, scored: Scored | None, fields: dict[str, Any]) -> Look:
        """Set the look against the earlier ones, and note whether it is the best or a gain."""
        alpha, best = self._rows.request.alpha, self._best
        mean = behind = INFINITE if scored is None else scored.mean(alpha)
        is_best = has_gained = False
        if scored is not None:
            self._score_name = scored.name
        if scored is not None and math.isfinite(mean.value):
            if best is not None and self._last_gain is not None:
                self._require_same_rows(scored, best)
                behind = scored.behind(best, alpha)
                has_gained = any(scored.clearly_beats(e, alpha) for e in (best, self._last_gain))
            is_best = best is None or behind.value < 0
            if is_best:
                self._best, self._checksum = scored, self._rows.checksum
                behind = Estimate(0.0, 0.0, 0.0)
            if has_gained := has_gained or best is None:
                self._last_gain = scored
        self._looks_since_gain = 0 if has_gained else self._looks_since_gain + 1
        number = len(self._looks) + 1
        return Look(number, mean, behind, is_best, self._score_name, alpha=alpha, **fields)

    def _require_same_rows(self, scored: Scored, best: Scored) -> None:
        is_same = math.isclose(self._checksum, self._rows.checksum, rel_tol=1e-6)
        if not is_same or len(scored.losses) != len(best.losses):
            raise ValueError(
                "The earlier looks were on other rows, so this one cannot be set against them. "
                "Resume with the same validation rows in the same order, or start a new Monitor."
            )

    def get_extra_state(self) -> dict[str, Any]:
        """Only tensors and plain values, so that `torch.load` takes it with `weights_only`."""
        return {
            "version": _STATE_VERSION,
            "looks": [
                vars(look) | {key: list(getattr(look, key)) for key in ESTIMATES}
                for look in self._looks
            ],
            "best": self._best and self._best._asdict(),
            "last_gain": self._last_gain and self._last_gain._asdict(),
            "looks_since_gain": self._looks_since_gain,
            "weights": self._weights,
            "checksum": self._checksum,
            "seed": self._rows.request.seed,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """The inverse of `get_extra_state`."""
        if state["version"] > _STATE_VERSION:
            raise ValueError("This Monitor was saved by a later release. Upgrade torchksd.")
        self._looks = [
            Look(**look | {key: Estimate(*look[key]) for key in ESTIMATES})
            for look in state["looks"]
        ]
        self._best, self._last_gain = (
            state[key] and Scored(**{k: _on_cpu(v) for k, v in state[key].items()})
            for key in ("best", "last_gain")
        )
        self._looks_since_gain = state["looks_since_gain"]
        self._weights = state["weights"]
        self._rows.request.seed = state["seed"]
        if self._best is not None:
            self._score_name, self._checksum = self._best.name, state["checksum"]


def _on_cpu(value: Any) -> Any:
    """`torch.load` may have put the losses on the model's device."""
    return value.to(CPU) if isinstance(value, Tensor) else value


# --------------------------------------------------------------------------------------------------
# A model's weights, which are kept at the best look and put back by `restore`.
# --------------------------------------------------------------------------------------------------


def _copy_weights(model: Any) -> list[State]:
    """For each of its networks, on their own devices."""
    states = map(_tensors_of, _networks(model))
    return [{name: tensor.clone() for name, tensor in state.items()} for state in states]


def _networks(model: Any) -> list[nn.Module]:
    """The outermost modules that have weights, without our wrappers or torch's."""
    model = unwrapped(model)
    if isinstance(model, nn.Module) and wrapped_by(model) is None:
        return [model] if _tensors_of(model) else []
    if isinstance(model, Distribution):
        return []
    held = wrapped_by(model) or (model,)
    found = dict.fromkeys(each for module in modules_in(*held) for each in _networks(module))
    inner = {part for each in found for part in each.modules() if part is not each}
    return [each for each in found if each not in inner]


def _tensors_of(network: nn.Module) -> State:
    return {name: v for name, v in network.state_dict().items() if isinstance(v, Tensor)}


def _shapes(state: State) -> dict[str, Any]:
    return {name: tensor.shape for name, tensor in state.items()}
