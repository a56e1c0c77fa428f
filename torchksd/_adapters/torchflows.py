"""torchflows: a flow knows its event's shape, and a continuous one returns log p in a tuple."""

from typing import Any

from torch import Tensor

from .adapter import Adapter


class _Flow(Adapter):
    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        values = self.model.log_prob(x, context=context)
        first: Tensor = values[0] if isinstance(values, tuple) else values
        return first

    def draw(self, n: int, context: Tensor | None) -> Any:
        return self.model.sample(n, context=context)

    def dim(self) -> int | None:
        shape = self.model.event_shape
        return int(shape[0]) if len(shape) == 1 else None


def adapter(name: str, model: Any) -> Adapter | None:
    return _Flow(model) if name == "BaseFlow" else None
