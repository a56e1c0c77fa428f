"""Noticing a boundary that the model does not declare."""

import torch
from torch import Tensor

from ._model import Model


def warn_of_hidden_boundary(model: Model, theta: Tensor) -> None:
    """A density that ends just past the data, or keeps rising there, has an undeclared support."""
    if model.domain.is_known or model.traits.gives_score or model.no_score is not None:
        return
    x = model.points.detach()
    edges = torch.stack(x.aminmax(dim=0))
    outward = torch.stack([-x.std(0), x.std(0)])
    probes = torch.cat([edges + distance * outward for distance in (0, 0.5, 100)])
    context = None if model.context is None else torch.cat([model.context[:1]] * len(probes))
    try:
        edge, near, far = model.log_prob(theta, probes, context).detach().chunk(3)
        suspect = bool(((edge.isfinite() & ~near.isfinite()) | (near > edge) & (far > near)).any())
    except (ValueError, RuntimeError, AssertionError):
        suspect = True
    if suspect:
        model.workspace.warn(
            "The model's density is not finite just beyond the data, or keeps rising there. If "
            "its support is bounded, the p-value is wrong until you declare it, as in "
            "LogDensity(model, support='positive'). If not, pass support='real'."
        )
