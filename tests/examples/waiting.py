"""The operations that make the host wait for a CUDA device."""

import torch

_NAMES = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "allclose",
    "is_nonzero",
    "_linalg_check_errors",
    "_linalg_eigh",
    "masked_select",
    "repeat_interleave",
    "_unique2",
    "unique_dim",
    "bincount",
}


def waits(func, args):
    """Whether this call, as a `TorchDispatchMode` sees it, needs a value from the device."""
    name = func.overloadpacket.__name__
    if name in ("index", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return name in _NAMES
