"""What a device can do, and moving tensors between devices that differ in that."""

from collections import defaultdict
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .errors import trial

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, nor have some of Intel's GPUs."""
    if device.type in ("cpu", "cuda"):
        return True
    with trial(TypeError, RuntimeError):
        torch.zeros(1, dtype=torch.float64, device=device)
        return True
    return False


def working_device(device: torch.device) -> torch.device:
    """Where our own arithmetic runs, for data or a model on `device`."""
    return device if has_float64(device) else CPU


def dtype_on(device: torch.device, dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or the nearest that the device has."""
    return torch.float32 if dtype == torch.float64 and not has_float64(device) else dtype


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype, copy: bool = False) -> Tensor:
    """`tensor.to`, with the change of dtype made on the side that surely has both."""
    if tensor.is_cpu:
        return tensor.to(dtype, copy=copy).to(device)
    return tensor.to(device, copy=copy).to(dtype)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """`tensor.to(other)`, for a tensor that may come from a device without float64."""
    return moved(tensor, other.device, other.dtype)


def taken_to(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, for a device that may have no float64."""
    return moved(tensor, device, dtype_on(device, tensor.dtype))


def widened(tensor: Tensor) -> Tensor:
    """`tensor.double()`, on the CPU if it must be."""
    return moved(tensor, working_device(tensor.device), torch.float64)


def in_float64(value: Any, device: torch.device) -> Tensor:
    """`torch.as_tensor`, of a number or of a tensor from any device."""
    if isinstance(value, Tensor):
        return moved(value, device, torch.float64)
    return torch.as_tensor(value, dtype=torch.float64, device=device)


def downloaded(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Copies on the CPU. The host waits once for each dtype, and not for each tensor."""
    alike = defaultdict(list)
    for name, tensor in tensors.items():
        alike[tensor.device, tensor.dtype].append(name)
    copies: dict[str, Tensor] = {}
    for names in alike.values():
        flat = torch.cat([tensors[name].detach().flatten() for name in names]).cpu()
        parts = flat.split([tensors[name].numel() for name in names])
        copies |= {n: part.view(tensors[n].shape) for n, part in zip(names, parts, strict=True)}
    return copies


def accelerators(device: torch.device = CPU) -> dict[str, ModuleType]:
    """The kinds that a model may be running on, by name. It wakes none that is asleep."""
    kinds = {device.type, "cuda"}
    with trial(RuntimeError):  # torch 2.6 raises if there is none
        kinds.add((torch.accelerator.current_accelerator() or CPU).type)
    modules = {kind: getattr(torch, kind) for kind in sorted(kinds - {"cpu", "meta"})}
    return {
        kind: module
        for kind, module in modules.items()
        if kind == device.type or getattr(module, "is_initialized", module.is_available)()
    }
