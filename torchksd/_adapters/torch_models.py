"""torchebm and torchflows, whose modules depart a little from the usual conventions."""

from typing import Any

from torch import Tensor

from .adapter import Adapter


class _TorchebmEnergy(Adapter):
    """A model's `forward` is its energy."""

    normalized = False
    is_energy = True


class _TorchflowsFlow(Adapter):
    """A flow knows its event's shape, and a continuous one returns log p in a tuple."""

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        values = self.model.log_prob(x, context=context)
        return values[0] if isinstance(values, tuple) else values

    def draw(self, n: int, context: Tensor | None) -> Any:
        return self.model.sample(n, context=context)

    def dim(self) -> int | None:
        shape = self.model.event_shape
        return int(shape[0]) if len(shape) == 1 else None


def adapter(name: str, model: Any) -> Adapter | None:
    kind = {"BaseModel": _TorchebmEnergy, "BaseFlow": _TorchflowsFlow}.get(name)
    return None if kind is None else kind(model)
