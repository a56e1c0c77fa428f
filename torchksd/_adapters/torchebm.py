"""torchebm: a model's `forward` is its energy."""

from typing import Any

from .adapter import Adapter


class _TorchebmEnergy(Adapter):
    normalized = False
    is_energy = True


def adapter(name: str, model: Any) -> Adapter | None:
    return _TorchebmEnergy(model) if name == "BaseModel" else None
