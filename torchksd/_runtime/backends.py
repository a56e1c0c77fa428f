"""Steering a model away from fast paths that lack the derivatives or the digits that we need."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

T = TypeVar("T")

_ATTENTION = (functional.scaled_dot_product_attention, functional.multi_head_attention_forward)
_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_CDIST_DIRECT_ROWS = 25  # above this, torch takes Euclidean distances by a matrix product
# In torch 2.6, set_stance drops references to None, which in time aborts Python 3.11.
# 2.13 is the first release that we know to be free of that.
_SET_STANCE_IS_SOUND = torch.__version__ >= "2.13"


class TwiceDifferentiable(TorchFunctionMode):
    """Runs fused attention, `cdist` and recurrent layers in forms that have second derivatives.

    cuDNN's recurrent layers have no derivative at all in eval mode.
    """

    was_needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _ATTENTION:
            self.was_needed = True
            with sdpa_kernel(SDPBackend.MATH):
                return func(*args, **kwargs)
        if func in _RECURRENT:
            self.was_needed = True
            with _set(torch.backends.cudnn, "enabled", False):
                return func(*args, **kwargs)
        if func is torch.cdist:
            self.was_needed = True
            return _cdist(*args, **kwargs)
        return func(*args, **kwargs)


def _cdist(
    x1: Tensor,
    x2: Tensor,
    p: float = 2.0,
    compute_mode: str = "use_mm_for_euclid_dist_if_necessary",
) -> Tensor:
    """`torch.cdist`, without the direct kernel, which has no second derivative."""
    many = max(x1.shape[-2], x2.shape[-2]) > _CDIST_DIRECT_ROWS
    if p == 2 and many and not compute_mode.startswith("donot"):
        distances: Tensor = torch.cdist(x1, x2, p, compute_mode)
    else:
        distances = torch.linalg.vector_norm(x1[..., None, :] - x2[..., None, :, :], p, dim=-1)
    return distances


def eagerly(function: Callable[[], T]) -> T:
    """Call a function with `torch.compile` off, as a compiled graph has no second derivative."""
    if "torch._dynamo" not in sys.modules:  # so nothing is compiled; the import takes seconds
        return function()

    def call() -> T:
        with _eager_stance():
            return function()

    # The stance cannot be set from inside a compiled caller.
    result: T = torch.compiler.disable(call)()
    return result


def _eager_stance() -> AbstractContextManager[Any]:
    if _SET_STANCE_IS_SOUND:
        return torch.compiler.set_stance("force_eager")
    frames = sys.modules["torch._dynamo.eval_frame"]
    return _set(frames, "_stance", frames.DynamoStance("force_eager"))


@contextmanager
def full_precision() -> Iterator[None]:
    """Float32 products and convolutions in float32, and not in TF32 or bfloat16."""
    # The flags for convolutions cannot be set and put back as they were, and setting them breaks
    # a model that uses cudnn.flags(). Without these two libraries, a convolution is a product.
    with (
        _set(torch.backends.cudnn, "enabled", False),
        _set(torch.backends.mkldnn, "enabled", False),
        ExitStack() as stack,
    ):
        backends: Any = torch.backends
        if hasattr(backends, "fp32_precision"):  # from torch 2.9
            # A flag that is not set reads as its parent, so read each with its parents unset.
            with (
                _set(backends, "fp32_precision", "none"),
                _set(backends.cudnn, "fp32_precision", "none"),
            ):
                for products in (backends.cuda.matmul, backends.mkldnn.matmul):
                    stack.enter_context(_set(products, "fp32_precision", "ieee"))
        # The older flag must agree with those, or torch raises when a model reads it.
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
        yield


@contextmanager
def _set(owner: Any, name: str, value: Any) -> Iterator[None]:
    """An attribute's value, for the time being."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
