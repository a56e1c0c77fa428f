"""Running and copying a user's module without changing it, at one θ or at a batch of them."""

import copy
import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.optim.swa_utils import AveragedModel
from torch.overrides import TorchFunctionMode

from .devices import accelerators, moved, widened
from .errors import explaining_memory, raise_if_out_of_memory, trial
from .objects import CALLABLES, modules_in
from .tensors import ceil_div

T = TypeVar("T")
State = dict[str, Tensor]
# Held while a module has stand-ins for its tensors, or the global random streams have our seed.
SHARED_STATE = threading.RLock()
_TORCH_ATTRIBUTES = vars(nn.Module()).keys() - {"_buffers"}
_LARGEST_COPIED = 2**16  # numbers in a buffer
_ABSENT_WEIGHTS = (
    "Some of the model's weights are on the 'meta' device, where they have no values. Load them "
    "all onto a real device, without offloading."
)
M = TypeVar("M", bound=nn.Module)

_ATTENTION = (functional.scaled_dot_product_attention, functional.multi_head_attention_forward)
_FAST_PATHS = (*_ATTENTION, torch.cdist, torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_CDIST_DIRECT_ROWS = 25  # above this, torch takes Euclidean distances by a matrix product
# In torch 2.6, set_stance drops references to None, which in time aborts Python 3.11.
# 2.13 is the first release that we know to be free of that.
_SET_STANCE_IS_SOUND = torch.__version__ >= "2.13"


@contextmanager
def plain_autograd() -> Iterator[None]:
    """Undo the caller's `no_grad`, `inference_mode` and `autocast`. Every public call does."""
    with explaining_memory(), torch.inference_mode(False), torch.enable_grad(), ExitStack() as undo:
        for device_type in {"cpu", "cuda", *accelerators()}:
            if torch.is_autocast_enabled(device_type):
                undo.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def eval_mode(*given: Any, has_stand_ins: bool = False) -> Iterator[None]:
    """Eval mode for the modules that these modules, methods or functions run.

    Afterwards each submodule has the buffers and the plain attributes that it had. A model may
    cache what it computed from our stand-ins, such as its dtype or a weight.

    What a wrapper reaches only through a plain function keeps its mode, since that function may
    draw by dropout.
    """
    own = _with_submodules(modules_in(*given))
    held = _held_by(own)
    evaluated = own | _with_submodules(modules_in(*held, through_functions=False))
    parts = evaluated | _with_submodules(modules_in(*held))
    saved = [(part, part.training, dict(vars(part))) for part in parts]
    caches = [(cache, dict(cache)) for *_, attributes in saved for cache in _caches(attributes)]
    try:
        _copy_buffers([part for part in parts if not (has_stand_ins and part in own)])
        for part, training, _ in saved:
            if training and part in evaluated:
                part.training = False  # directly, since an overridden train() may change weights
            if isinstance(part, nn.parallel.DistributedDataParallel) and part in own:
                vars(part)["forward"] = part.module  # its own would talk to the other ranks
        yield
    finally:
        for part, training, attributes in saved:
            if training:
                part.training = True
            vars(part).update(attributes)
            for name in vars(part).keys() - attributes.keys():
                del vars(part)[name]
        for cache, before in caches:
            for key in [key for key, value in cache.items() if value is not before.get(key)]:
                if not _holds_tensors(cache[key]):
                    continue  # a count of calls, say, is the model's own business
                if key in before:
                    cache[key] = before[key]
                else:
                    del cache[key]


def modules_run_by(*given: Any) -> list[nn.Module]:
    """Those that are given, and those that their methods and functions refer to."""
    own = modules_in(*given)
    return list(dict.fromkeys(own + modules_in(*_held_by(_with_submodules(own)))))


def _held_by(parts: Iterable[nn.Module]) -> list[Any]:
    """The methods and functions that they keep as attributes, as a wrapper does."""
    return [each for part in parts for each in vars(part).values() if isinstance(each, CALLABLES)]


def _with_submodules(modules: list[nn.Module]) -> dict[nn.Module, None]:
    """As an ordered set."""
    return dict.fromkeys(part for module in modules for part in module.modules())


def _copy_buffers(parts: list[nn.Module]) -> None:
    """A call may write to a count or a running mean. Large buffers are masks or weights."""
    copies: dict[int, Tensor] = {}  # so that tied buffers stay tied
    for buffers in (part._buffers for part in parts if type(part._buffers) is dict):
        for name, buffer in buffers.items():
            if type(buffer) is Tensor and buffer.numel() <= _LARGEST_COPIED:
                buffers[name] = copies.setdefault(id(buffer), buffer.clone())


def _caches(attributes: dict[str, Any]) -> Iterator[dict[Any, Any]]:
    """Where a module may keep tensors: its buffers, its dicts and its helper objects."""
    for name in attributes.keys() - _TORCH_ATTRIBUTES:
        value = attributes[name]
        contents = value if type(value) is dict else getattr(value, "__dict__", None)
        if type(contents) is dict and not isinstance(value, Tensor):
            yield contents


def _holds_tensors(value: Any) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    return any(isinstance(part, Tensor | Distribution) for part in parts)


def unwrapped(model: Any) -> Any:
    """The module inside `torch.compile`, a data-parallel wrapper or an `AveragedModel`."""
    holders = (nn.parallel.DistributedDataParallel, nn.DataParallel, AveragedModel)
    while isinstance(model, nn.Module):
        if isinstance(model, holders):
            model = model.module
        elif "_orig_mod" in model._modules:
            model = model._orig_mod
        else:
            break
    return model


def require_unsharded(model: Any) -> None:
    """FSDP swaps a module's parameters in its hooks, which would undo or keep our stand-ins."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not isinstance(model, nn.Module):
        return
    sharded = (fsdp.FSDPModule, fsdp.FullyShardedDataParallel)
    if any(isinstance(part, sharded) for part in model.modules()):
        raise TypeError(
            "The model is sharded by FSDP. Test an unsharded copy: on every rank, "
            "copy.load_state_dict(get_model_state_dict(model, "
            "options=StateDictOptions(full_state_dict=True))), with those two names from "
            "torch.distributed.checkpoint.state_dict."
        )


@contextmanager
def explaining_absent_weights(*given: Any) -> Iterator[None]:
    """Weights on "meta" have no values, unless hooks such as accelerate's load them for a call."""
    try:
        yield
    except RuntimeError as error:
        if "meta" in str(error).lower() and _lacks_weights(*modules_in(*given)):
            raise ValueError(_ABSENT_WEIGHTS) from error
        raise


def _lacks_weights(*modules: nn.Module) -> bool:
    return any(each.is_meta for module in modules for each in named_tensors(module).values())


def named_tensors(module: nn.Module) -> State:
    """Its parameters and buffers."""
    with SHARED_STATE:
        return dict(itertools.chain(module.named_parameters(), module.named_buffers()))


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move a tensor; only floats change dtype."""
    return moved(tensor, device, dtype if tensor.is_floating_point() else tensor.dtype)


def cast_state(
    module: nn.Module, device: torch.device, dtype: torch.dtype, *, differentiable: bool = False
) -> State:
    """Stand-ins for a module's tensors. Buffers are cloned, since calls may write to them."""
    if _lacks_weights(module, *modules_in(*_held_by(module.modules()), through_functions=False)):
        raise ValueError(_ABSENT_WEIGHTS)
    state = {}
    for name, tensor in named_tensors(module).items():
        shared = isinstance(tensor, nn.Parameter) and not tensor.is_inference()
        value = cast(tensor if differentiable else tensor.detach(), device, dtype)
        state[name] = value if shared else value.clone()
    return state


class Functional(nn.Module):
    """Calls `function(module)` in eval mode, with other tensors in place of the module's own."""

    needs_other_backends: bool | None = None  # unknown until a pass through the model

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.inner = module

    def forward(self, function: Callable[[Any], T]) -> T:
        return function(self.inner)

    def run(self, state: State, function: Callable[[Any], T]) -> T:
        """`function(module)`, with `state` in place of the tensors of those names."""
        prefixed = {f"inner.{name}": tensor for name, tensor in state.items()}
        # The mode costs some microseconds for each operation, so most models soon go without.
        backends = None if self.needs_other_backends is False else TwiceDifferentiable()

        def call() -> T:
            with backends or nullcontext():
                return torch.func.functional_call(self, prefixed, (function,))

        with SHARED_STATE, eval_mode(self.inner, has_stand_ins=True):
            result = eagerly(call)
        if backends is not None and backends.was_needed:
            self.needs_other_backends = True
        elif self.needs_other_backends is None and isinstance(result, Tensor):
            self.needs_other_backends = False
        return result


class Replacing(TorchFunctionMode):
    """Calls `substitute` wherever one of torch's functions, `original`, is called."""

    def __init__(self, original: Callable[..., Any], substitute: Callable[..., Any]) -> None:
        super().__init__()
        self.original, self.substitute = original, substitute

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return (self.substitute if func is self.original else func)(*args, **(kwargs or {}))


def cast_copy(original: T, device: torch.device, dtype: torch.dtype) -> T:
    """A deep copy with every float tensor on `device` in `dtype`, and no gradients."""

    def copy_tensor(tensor: Tensor, memo: Any) -> Tensor:
        """Reaches tensors that `Module.to` misses: plain attributes, distributions and caches."""
        return cast(tensor.detach(), device, dtype).clone()

    try:
        with SHARED_STATE, Replacing(Tensor.__deepcopy__, copy_tensor):
            duplicate = copy.deepcopy(original)
    except (TypeError, RuntimeError) as error:
        raise_if_out_of_memory(error)
        raise TypeError(
            f"The model is fitted on a copy, and copy.deepcopy failed on it: {error}. Pass only "
            "the submodule that defines the density, or use KSDTest, which copies nothing."
        ) from error
    if isinstance(duplicate, nn.Module):
        for parameter in duplicate.parameters():
            parameter.data = cast(parameter.data, device, dtype)
    return duplicate


def gradient(
    output: Tensor, source: Tensor, along: Tensor | None = None, *, create_graph: bool = False
) -> Tensor:
    """The gradient of Σ output·along; zero where `output` does not depend on `source`."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    along = torch.ones_like(output) if along is None else along
    return torch.autograd.grad(
        output, source, along, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def gradients_of_columns(output: Tensor, columns: slice, sources: Sequence[Tensor]) -> list[Tensor]:
    """For each source, the gradients of some columns' sums, along a new first axis."""
    grad = partial(torch.autograd.grad, output, sources, retain_graph=True, materialize_grads=True)
    numbers = torch.arange(output.shape[1], device=output.device)
    units = (numbers[columns, None, None] == numbers).to(output.dtype).expand(-1, *output.shape)
    if len(units) > 1:
        with trial(RuntimeError):  # as where a backward pass is the model's own
            return list(grad(units, is_grads_batched=True))
    return [torch.stack(parts) for parts in zip(*map(grad, units), strict=True)]


def tracked(tensor: Tensor) -> Tensor:
    """The same values as a fresh leaf that requires grad."""
    return tensor.detach().requires_grad_()


def tracked_copy(tensor: Tensor) -> Tensor:
    """A node of its own to differentiate in. Gradients still reach a `tensor` that takes them."""
    return tensor.clone() if tensor.requires_grad else tracked(tensor)


class ParameterLayout:
    """Named tensors laid end to end."""

    def __init__(self, tensors: State) -> None:
        self.shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]

    def flatten(self, tensors: State) -> Tensor:
        """(..., p) in float64, from tensors that share any leading batch axes."""
        parts = []
        for name, shape in self.shapes.items():
            batch = tensors[name].shape[: tensors[name].ndim - len(shape)]
            parts.append(tensors[name].reshape(*batch, shape.numel()))
        return widened(torch.cat(parts, -1))

    def unflatten(self, theta: Tensor) -> State:
        """The inverse of `flatten`."""
        parts = zip(self.shapes, theta.split(self.sizes, -1), strict=True)
        return {name: part.reshape(theta.shape[:-1] + self.shapes[name]) for name, part in parts}

    def copy_at(
        self, module: M, theta: Tensor, dtype: torch.dtype, device: torch.device | None = None
    ) -> M:
        """A copy of `module` that holds θ, by default on θ's device."""
        duplicate = cast_copy(module, device or theta.device, dtype)
        tensors = named_tensors(duplicate)
        with torch.no_grad():
            for name, value in self.unflatten(theta).items():
                tensors[name].copy_(value.to(tensors[name].dtype))
        return duplicate


def vectorizes(function: Callable[..., Tensor], *arguments: Tensor) -> bool:
    """Whether `torch.vmap` runs `function` on copies of these arguments, and gets its value."""
    expected = function(*arguments)
    try:
        found = torch.vmap(function)(*(torch.stack([a, a]) for a in arguments))
    except Exception as error:  # vmap fails in many ways
        raise_if_out_of_memory(error)
        return False
    tolerance = 1e-4 * float(expected.detach().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, 1e-4, tolerance, equal_nan=True)


def map_over(
    function: Callable[..., Tensor],
    thetas: Tensor,
    x: Tensor | None,
    shape: tuple[int, ...],
    vectorized: bool,
) -> Tensor:
    """`function` at each θ, with x shared or, if it has three axes, one for each.

    A θ that the model refuses gives NaN; a batch with such a θ is halved until it stands alone.
    """
    own = x is not None and x.ndim == 3
    rest = () if x is None else (x,)
    if len(thetas) == 1:
        try:
            return function(thetas[0], *(part[0] if own else part for part in rest))[None]
        except (ValueError, torch.linalg.LinAlgError):
            return thetas.new_full((1, *shape), torch.nan)
    if vectorized:
        with trial(ValueError, RuntimeError):
            return torch.vmap(function, (0, *(0 if own else None for _ in rest)))(thetas, *rest)
    size = ceil_div(len(thetas), 2) if vectorized else 1
    parts = thetas.split(size)
    samples = x.split(size) if x is not None and own else [x] * len(parts)
    pairs = zip(parts, samples, strict=True)
    return torch.cat([map_over(function, *pair, shape, vectorized) for pair in pairs])


# --------------------------------------------------------------------------------------------------
# Steering a model away from fast paths that lack the derivatives or the digits that we need.
# --------------------------------------------------------------------------------------------------


class TwiceDifferentiable(TorchFunctionMode):
    """Runs fused attention, `cdist` and recurrent layers in forms that have second derivatives.

    cuDNN's recurrent layers have no derivative at all in eval mode.
    """

    was_needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func not in _FAST_PATHS:
            return func(*args, **kwargs)
        self.was_needed = True
        if func is torch.cdist:
            return _cdist(*args, **kwargs)
        cudnn = torch.backends.cudnn
        with sdpa_kernel(SDPBackend.MATH) if func in _ATTENTION else _set(cudnn, "enabled", False):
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
        return torch.cdist(x1, x2, p, compute_mode)
    return torch.linalg.vector_norm(x1[..., None, :] - x2[..., None, :, :], p, dim=-1)


def eagerly(function: Callable[[], T]) -> T:
    """Call a function with `torch.compile` off, as a compiled graph has no second derivative."""
    if "torch._dynamo" not in sys.modules:  # so nothing is compiled; the import takes seconds
        return function()

    def call() -> T:
        with _eager_stance():
            return function()

    # The stance cannot be set from inside a compiled caller.
    return torch.compiler.disable(call)()


def _eager_stance() -> AbstractContextManager[Any]:
    if _SET_STANCE_IS_SOUND:
        return torch.compiler.set_stance("force_eager")
    frames = sys.modules["torch._dynamo.eval_frame"]
    return _set(frames, "_stance", frames.DynamoStance("force_eager"))


@contextmanager
def full_precision() -> Iterator[None]:
    """Float32 products and convolutions in float32, and not in TF32 or bfloat16."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        # The flags for convolutions cannot be set and put back as they were, and setting them
        # breaks a model that uses cudnn.flags(). Without these two libraries, a convolution is a
        # product.
        for library in (backends.cudnn, backends.mkldnn):
            stack.enter_context(_set(library, "enabled", False))
        if hasattr(backends, "fp32_precision"):  # from torch 2.9
            # A flag that is not set reads as its parent, so read each with its parents unset.
            unset = partial(_set, name="fp32_precision", value="none")
            with unset(backends), unset(backends.cudnn):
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
