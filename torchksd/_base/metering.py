"""How much memory a call takes for each row, measured on a few rows."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class RowMeter(TorchFunctionMode):
    """Follows the new tensors whose sizes `rows` divides. Weights do not grow with the rows."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows = rows
        self.alive: dict[int, int] = {}
        self.bytes_per_row = 0  # at the peak

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor):
                with suppress(RuntimeError):  # it has no storage, as under vmap
                    self._follow(part)
        return result

    def _follow(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        place, size = storage.data_ptr(), storage.nbytes()
        if size % self.rows == 0 and place not in self.alive:  # a view shares its place
            self.alive[place] = size // self.rows
            self.bytes_per_row = max(self.bytes_per_row, sum(self.alive.values()))
            weakref.finalize(tensor, self.alive.pop, place)
