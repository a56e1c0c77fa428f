"""Keeping a copy of a model's weights, and putting them back."""

from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from .._runtime.modules import State, unwrapped
from .._runtime.objects import modules_in
from ..families._automatic import wrapped_by


def copy_weights(model: Any) -> list[State]:
    """For each of its networks, on their own devices."""
    states = map(_tensors_of, _networks(model))
    return [{name: tensor.clone() for name, tensor in state.items()} for state in states]


def load_weights(model: Any, saved: list[State]) -> None:
    networks = _networks(model)
    if not saved:
        raise ValueError(
            "The monitor was given a model's outputs or its Distribution, which has no weights to "
            "keep. Call it with the module itself."
        )
    if [_shapes(_tensors_of(each)) for each in networks] != list(map(_shapes, saved)):
        raise ValueError(
            f"This {type(model).__name__} does not have the weights of the best look. Pass restore "
            "the model that the monitor was called with, or one that is built like it."
        )
    for network, state in zip(networks, saved, strict=True):
        network.load_state_dict(state, strict=False)  # not strict, for what is no tensor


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
