"""What the data and the model's own draws show of a support that the model does not state.

Nothing here calls the density at any point but the data's own.
"""

import torch
from torch import Tensor

from .._data.codebook import Codebook
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._runtime.modules import gradient, tracked
from .._support.constraints import Box, Lattice
from .convention import Convention
from .domain import Declared, Domain

_TRIAL_DRAWS = 256
_TRIAL_ROWS = 32


def evident_domain(
    convention: Convention, sample: Sample, context: Tensor | None, declared: Declared, fitted: bool
) -> Domain | None:
    """A domain with discrete columns or point masses; None if there is no sign of either."""
    x = flatten_rows(sample.x).detach()
    whole = (x == x.round()).all(0)
    piles = _piles(x, declared) if sample.has_ties or _is_box(declared) else None
    if not whole.any() and piles is None:
        return None
    draws = trial_draws(convention, sample, context)
    if draws is None:
        is_open = declared.constraint is None and convention.traits.has_density and whole.any()
        return _by_the_data(convention, sample, context, whole, fitted) if is_open else None
    both = torch.cat([x, draws])
    whole &= (draws == draws.round()).all(0) & (draws != draws[0]).any(0)
    if whole.any():
        unbounded = torch.full_like(x[0], torch.inf)
        binary = whole & _has_two_values(both)
        labels = binary | (whole & _lacks_gradient(convention, x, context))
        lower, upper = both.amin(0).where(binary, -unbounded), both.amax(0).where(binary, unbounded)
        lattice = Lattice(lower, upper, whole, labels, binary, is_guessed=True)
        return Domain(sample, x, discrete=lattice, no_score="its draws are whole numbers")
    if piles is not None and ((draws[:, None] == piles).sum(0) > 1).any():
        reason = "It puts mass on single values, as its draws show."
        return Domain(sample, x, no_score=reason, has_point_masses=True)
    return None


def is_looked_up(convention: Convention, sample: Sample, context: Tensor | None) -> bool:
    """Whether the data are whole numbers, which the density only looks up, as in an embedding."""
    x = flatten_rows(sample.x).detach()
    first = x[:_TRIAL_ROWS]
    return bool((first == first.round()).all() and _lacks_gradient(convention, x, context).all())


def trial_draws(convention: Convention, sample: Sample, context: Tensor | None) -> Tensor | None:
    """One for each of the `trial_rows`; None if the model has no sampler of its own density."""
    if convention.traits.inherits_sampler:
        return None
    theirs = None if context is None else context[trial_rows(sample)]
    try:
        with torch.no_grad():
            return convention.draw(_TRIAL_DRAWS, theirs, {}, 0, Codebook(sample), sample.x.device)
    except NotImplementedError:
        return None


def trial_rows(sample: Sample) -> Tensor:
    return torch.arange(_TRIAL_DRAWS, device=sample.x.device) * len(sample) // _TRIAL_DRAWS


def _by_the_data(
    convention: Convention, sample: Sample, context: Tensor | None, whole: Tensor, fitted: bool
) -> Domain | None:
    """For a density with no sampler. No density on the line gives bits, or has no gradient."""
    x = flatten_rows(sample.x).detach()
    lower, upper = x.aminmax(dim=0)
    if _has_two_values(x.reshape(-1, 1)):  # then a constant column has the other value too
        lower, upper = (end.expand_as(lower) for end in x.aminmax())
        binary = whole
    else:
        binary = _has_two_values(x)
    labels = binary | (whole & _lacks_gradient(convention, x, context))
    # Score matching, which fits an unnormalised model, is for rounded values and not for counts.
    may_be_counts = whole.all() and (convention.traits.normalized or not fitted)
    whole = whole if may_be_counts else labels
    if not whole.any():
        return None
    lattice = Lattice(
        lower.where(whole, -torch.inf),
        upper.where(whole, torch.inf),
        whole,
        labels,
        binary,
        is_guessed=True,
    )
    if binary.all():
        note = f"Every value is {lower[0]:g} or 1, so the model was taken to be on those."
    else:
        where = "Every value is" if whole.all() else "In some columns, every value is"
        note = (
            f"{where} a whole number, so the model was taken to be on those, within the range of "
            "the data. Say where it lives with support=."
        )
    reason = "it was taken to be discrete"
    if labels[whole].all():
        return Domain(sample, x, discrete=lattice, no_score=reason, note=note)
    doubt = f"{note} If it is continuous and the data were rounded, pass resolution= instead."
    return Domain(sample, x, discrete=lattice, no_score=reason, doubt=doubt)


def _has_two_values(x: Tensor) -> Tensor:
    """Which columns hold both 0 and 1, or both −1 and 1, and nothing else."""
    lower, upper = x.aminmax(dim=0)
    return ((x == lower) | (x == upper)).all(0) & ((lower == 0) | (lower == -1)) & (upper == 1)


def _lacks_gradient(convention: Convention, x: Tensor, context: Tensor | None) -> Tensor:
    """The columns in which the density has no gradient at the first rows."""
    rows = tracked(x[:_TRIAL_ROWS])
    if not convention.traits.has_density:
        return torch.zeros_like(rows[0], dtype=torch.bool)
    theirs = None if context is None else context[:_TRIAL_ROWS]
    return (gradient(convention.log_density(rows, theirs, {}), rows) == 0).all(0)


def _is_box(declared: Declared) -> bool:
    return isinstance(declared.constraint, Box) and not declared.constraint.is_real()


def _piles(x: Tensor, declared: Declared) -> Tensor | None:
    """(3, D): each column's commonest value and its two bounds, or NaN where the data avoid it."""
    box = declared.constraint if isinstance(declared.constraint, Box) else Box()
    bounds = [end.flatten()[: x.shape[1]].to(x) for end in (box.lower_bound, box.upper_bound)]
    ends = [end if len(end) == x.shape[1] else end[:1].expand_as(x[0]) for end in bounds]
    values = torch.stack([x[:4096].mode(0).values, *ends]).detach()
    counts = torch.stack([(x == value).sum(0) for value in values])
    piled = counts >= counts.new_tensor([3, 1, 1])[:, None]
    return values.where(piled, torch.nan) if piled.any() else None
