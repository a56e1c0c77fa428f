"""Draws from the laws whose own samplers take far more memory or time than their draws need."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, Multinomial

MANY_CLASSES = 256
_MANY_TRIALS = 256


def draws_of(law: Distribution, shape: tuple[int, ...] = ()) -> Tensor:
    """As `law.sample(shape)`."""
    inner = law
    while type(inner) is Independent:
        inner = inner.base_dist
    if type(inner) is Multinomial and inner.total_count > _MANY_TRIALS:  # torch's holds each trial
        probs = inner.probs.detach().expand(*shape, *inner.probs.shape)
        is_exact = inner.total_count <= 1 / torch.finfo(probs.dtype).eps
        return _split(inner.total_count, probs).to(probs.dtype if is_exact else torch.float64)
    if type(inner) is Categorical and inner.param_shape[-1] > MANY_CLASSES:
        return draws_by_inversion(inner.logits.detach(), shape)
    return law.sample(torch.Size(shape))


def _split(total: int, probs: Tensor) -> Tensor:
    """Each count is divided between two halves of its classes, until each half has one."""
    size = probs.shape[-1]
    masses = [torch.nn.functional.pad(probs.double(), (0, 2 ** (size - 1).bit_length() - size))]
    while masses[-1].shape[-1] > 1:
        masses.append(masses[-1].unflatten(-1, (-1, 2)).sum(-1))
    counts = torch.full_like(masses[-1], total)
    for whole, halves in zip(masses[:0:-1], masses[-2::-1], strict=True):
        first = torch.binomial(counts, (halves[..., ::2] / whole).nan_to_num(0.0))
        counts = torch.stack([first, counts - first], -1).flatten(-2)
    return counts[..., :size]


def draws_by_inversion(log_p: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Labels of shape (*shape, ...), from (..., K) log probabilities."""
    ends = log_p.flatten(0, -2) if log_p.ndim > 1 else log_p[None]
    ends = (
        ends.to(torch.promote_types(ends.dtype, torch.float32)).exp().cumsum(1, dtype=torch.float64)
    )
    shares = 1 - ends.new_empty(len(ends), torch.Size(shape).numel()).uniform_()
    labels = torch.searchsorted(ends, shares * ends[:, -1:]).clamp_max_(ends.shape[1] - 1)
    return labels.T.reshape((*shape, *log_p.shape[:-1]))
