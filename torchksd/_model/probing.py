"""Finding out, on a few rows, how a family runs on given data."""

import copy
import itertools
import math
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.reading import Codebook
from .._data.sample import Sample
from .._data.tables import flatten_rows, match_names
from .._runtime.devices import dtype_on
from .._runtime.errors import INPUT_ERRORS, NoContextError, raise_if_out_of_memory, trial
from .._runtime.modules import State, cast, cast_copy, cast_state, full_precision, gradient, tracked
from .._runtime.objects import device_of, dtype_of, input_device
from .._runtime.seeds import seeded, stream_state
from .._runtime.tensors import median, thin
from .._support.constraints import Box, Lattice, NoDensityError, is_discrete
from ..families import Family
from ..families._base import dimension_error
from .convention import Convention, Traits
from .domain import (
    Declared,
    Domain,
    RefusalError,
    declared_support,
    find_domain,
    mapped_log_density,
    nudged_parameters,
    possible_log_density,
    require_possible_rows,
    score_from_score,
)

_PROBE_ROWS = 7
# torch raises a plain RuntimeError for both. Its wording only chooses which error to show.
_DTYPE_TROUBLE = re.compile(r"dtype|scalar type|type \(|[Ii]nference tensor|device|Float|Double")
_SHAPE_TROUBLE = re.compile(r"shape|size|dimension", re.IGNORECASE)
_TRIAL_DRAWS = 256
_TRIAL_ROWS = 32


class Needs(NamedTuple):
    """What the caller will do with the model, as in `Model`."""

    fitted: bool
    differentiable: bool
    score: bool
    checks_later: bool = False  # it will check its own pass's scores, which spares a backward pass


@dataclass(eq=False, repr=False)
class Probe:
    """How a family runs on given data, as a trial on a few rows found."""

    convention: Convention
    domain: Domain
    context: Tensor | None  # in the dtype and shape that the family takes
    first_scores: Tensor | None  # of the first rows, evaluated apart from the rest
    bytes_per_row: int  # what one pass through the model keeps for backward
    bytes_without_grad: int  # what is alive at once, for each row, if nothing is kept
    no_score: str | None  # why there is no gradient in x
    check_scores: Callable[[Tensor], None] | None = None  # against finite differences


def probe(family: Family, sample: Sample, needs: Needs) -> Probe:
    """Try the ways that the model may want its input, and keep the first to work."""
    n, d = flatten_rows(sample.x).shape
    traits = Traits(family)
    if needs.score and family._no_score is not None:
        raise _no_gradient(family._no_score)
    places = match_names(sample.columns, family._column_names(), "the model")
    if family.dim is not None and family.dim != d:
        raise dimension_error(family.dim, n, d)
    if sample.context is not None and not traits.conditional:
        raise NoContextError(
            f"{type(family).__name__} takes no context. Wrap a conditional model in LogDensity."
        )
    # Such a model is run on its own numbers, or asked between the rows.
    guard = _only_draws(family) or sample.grid is not None or sample.censored is not None
    errors: list[Exception] = []
    for on in _devices(family, sample):
        device = None if on == sample.x.device else on
        build = partial(Convention, device=device, places=places, guarded_on=on if guard else None)
        for variant, dtype, integers in _variants(family, sample, on, needs, errors):
            state = cast_state(variant, on, dtype, differentiable=needs.differentiable)
            for shape, context in _layouts(family, sample, dtype):
                convention = build(variant, traits, state, dtype, shape, takes_integers=integers)
                try:
                    return _try_seeded(convention, context, sample, needs)
                except (RefusalError, NoContextError):
                    raise
                except INPUT_ERRORS as error:
                    raise_if_out_of_memory(error)
                    _explain_known_causes(error)
                    errors.append(error)
    raise _most_telling(errors, sample)


def _most_telling(errors: list[Exception], sample: Sample) -> Exception:
    """The first error that another dtype would not have mended, if there is one."""
    for error in errors:
        if isinstance(error, ValueError):
            return error
        if _DTYPE_TROUBLE.search(str(error)):
            continue
        if not _SHAPE_TROUBLE.search(str(error)):
            return error
        n, d = flatten_rows(sample.x).shape
        hint = "If rows and columns are swapped, pass the transpose, x.T. " if n < d else ""
        explained = ValueError(
            f"The model does not run on x of shape {tuple(sample.x.shape)}. {hint}Check its "
            f"dimension, and whether it takes a context. It raised: {error}"
        )
        explained.__cause__ = error
        return explained
    return errors[0]


def _explain_known_causes(error: Exception) -> None:
    """Raise a clearer error if the model uses NumPy or activation checkpointing."""
    if "numpy() on Tensor that requires grad" in str(error):
        raise ValueError(
            "The model is computed in NumPy, so it has no gradient in x. Write it in torch; or "
            "pass torchksd.criticize the SciPy or scikit-learn model itself, with no wrapper, or "
            "a Sampler of its draws."
        ) from error
    frames = traceback.walk_tb(error.__traceback__)
    names = {frame.f_globals.get("__name__") for frame, _ in frames}
    if "torch.utils.checkpoint" in names and names & {"torch.autograd", "torch.autograd.graph"}:
        raise ValueError(
            "The model uses activation checkpointing, which would run it again after the test has "
            "put its state back. Use checkpoint only `if self.training`; a test runs in eval mode."
        ) from error


def _devices(family: Family, sample: Sample) -> list[torch.device]:
    """Where the model may run. A function may hold tensors where the user has the rows."""
    own = device_of(family)
    if own.type != "cpu":
        return [own]
    places = list(dict.fromkeys([sample.x.device, sample.home]))
    return places if len(places) == 1 or input_device(family) else places[::-1]


def _variants(
    family: Family, sample: Sample, on: torch.device, needs: Needs, errors: list[Exception]
) -> Iterator[tuple[Family, torch.dtype, bool]]:
    """The family or a copy, its dtype, and whether x is given as int64. `errors` keeps growing."""
    dtype = dtype_on(on, _first_dtype(family, sample, needs))
    yield family, dtype, False
    x = sample.x
    if not needs.score and not family._exact_derivatives and (x == x.round()).all():
        yield family, dtype, True
    other = dtype_on(on, torch.float32 if dtype == torch.float64 else torch.float64)
    if needs.fitted:
        yield cast_copy(family, on, other), other, False
        return
    # A copy casts the tensors that the module does not register, but takes much memory.
    may_help = any(isinstance(error, RuntimeError) for error in errors)
    if may_help and not (needs.differentiable or _only_draws(family)):
        with suppress(TypeError):  # it cannot be copied
            yield cast_copy(family, on, dtype), dtype, False
    if other != dtype:
        yield family, other, False


def _first_dtype(family: Family, sample: Sample, needs: Needs) -> torch.dtype:
    """The model's own, unless a fit, a Stein test of float64 data, or the data need more digits."""
    own = dtype_of(family)
    if needs.fitted or own == torch.float64:
        return torch.float64
    if own is None or needs.score or sample.dtype == own:
        return sample.dtype
    given = [sample.x] if sample.context is None else [sample.x, sample.context]
    return own if _only_draws(family) or all(map(_survives_float32, given)) else torch.float64


def _survives_float32(values: Tensor) -> bool:
    """It blurs values far from 0, and may round one onto a boundary at 0 or 1."""
    x = flatten_rows(values).double()
    narrow = x.float()
    few = thin(x, at_most=1024)
    spread = median((few - median(few, 0)).abs(), 0)
    is_sharp = (narrow - x).abs().amax(0) <= 1e-4 * spread
    return bool(is_sharp.all() and (((narrow == 0) | (narrow == 1)) <= (narrow == x)).all())


def _layouts(
    family: Family, sample: Sample, dtype: torch.dtype
) -> Iterator[tuple[tuple[int, ...], Tensor | None]]:
    """One column comes as (n, 1), then as (n,). A context comes as floats, then as given."""
    shape = tuple(sample.x.shape[1:]) if family.dim is None else (family.dim,)
    contexts: list[Tensor | None] = [None]
    if sample.context is not None:
        given = cast(sample.context, sample.x.device, dtype)
        floats = given.to(dtype)
        contexts = [floats[:, None], floats] if given.ndim == 1 else [floats]
        contexts += [] if given.is_floating_point() else [given]
    for context in contexts:
        for event_shape in [(1,), ()] if shape in ((), (1,)) else [shape]:
            yield event_shape, context


def _try_seeded(
    convention: Convention, context: Tensor | None, sample: Sample, needs: Needs
) -> Probe:
    """A density may draw random numbers, as a continuous flow does for its trace.

    Such a model is kept off the user's stream, except in a loss, which needs new noise each step.
    """
    device = convention.device or sample.x.device
    with seeded(0, device):
        before = stream_state(device)
        found = _try(convention, context, sample, needs)
        if needs.differentiable or stream_state(device) == before:
            return found
    return replace(found, convention=replace(found.convention, seeds=itertools.count(1)))


def _try(convention: Convention, context: Tensor | None, sample: Sample, needs: Needs) -> Probe:
    """In one convention: find the support, check the scores, and gauge the memory."""
    family = convention.family
    # A count unlike any axis of a row, so that the two cannot be confused.
    counts = (m for m in range(_PROBE_ROWS, 99) if not {m, 3 * m} & {*convention.event_shape})
    count = min(len(sample), next(counts))
    few = None if context is None else context[:count]
    domain = _domain(convention, context, sample, count, needs)
    is_whole = domain.discrete is not None and domain.discrete.is_whole.all()
    if convention.takes_integers and not is_whole:
        raise RuntimeError("Integers are the wrong dtype for a continuous model.")
    rows = domain.points[:count].detach()
    no_score = family._no_score or domain.no_score
    numbers = family._numbers_per_row(math.prod(convention.event_shape))
    scores, widest, check = None, None, None
    if no_score is not None:
        if needs.score and domain.discrete:
            raise _no_gradient(no_score)
        if needs.score:
            raise RefusalError(f"{no_score} torchksd.criticize(model, x) takes any support.")
        if domain.discrete is not None or needs.fitted:
            require_possible_rows(convention, domain, context)
        if convention.traits.has_density:
            convention, domain = _with_usable_density(convention, domain, context, count, needs)
    elif convention.traits.gives_score:
        if not (needs.fitted and convention.traits.runs_no_user_code):
            score = partial(convention.score, context=few, parameters={})
            with full_precision():
                scores = score_from_score(score, domain.support, rows, create_graph=False)
    else:
        with full_precision():  # TF32 would drown the differences
            u, values, numbers, widest = _trial_pass(convention, domain, rows, few, numbers)
            check = partial(_require_agreement, u.detach(), values.detach())
            if not needs.checks_later:
                scores = gradient(values, u)[:count]
                check(scores)
    if _only_draws(family) or (not needs.score and getattr(family, "_sample_fn", None)):
        # A sampler may need another layout, or give other columns than x's.
        _draw(convention, sample, count, few)
    own = 2 * math.prod(convention.event_shape)
    kept = 8 * (numbers + own)
    alive = kept if widest is None else min(kept, convention.dtype.itemsize * (2 * widest + own))
    return Probe(convention, domain, context, scores, kept, alive, no_score, check)


def _domain(
    convention: Convention, context: Tensor | None, sample: Sample, count: int, needs: Needs
) -> Domain:
    """The support that the model declares, unless its values show it to be discrete."""
    if _only_draws(convention.family) and sample.x.isnan().any():
        return Domain(sample, flatten_rows(sample.x), no_score="some cells are missing")
    declared = declared_support(convention, sample, context, count, needs.fitted)
    if _may_hide_single_values(convention, sample, declared):
        if not needs.score:
            found = evident_domain(convention, sample, context, declared, needs.fitted)
            if found is not None:
                return found
        elif declared.constraint is None and _is_looked_up(convention, sample, context, needs):
            raise _no_gradient("it only looks the data's whole numbers up")
    domain = find_domain(convention, sample, declared)
    return replace(domain, has_density=not isinstance(declared.trouble, NoDensityError))


def _may_hide_single_values(convention: Convention, sample: Sample, declared: Declared) -> bool:
    """Whether the model may put mass on single values without declaring so."""
    if declared.certain or declared.trouble or is_discrete(declared.constraint):
        return False
    is_plain = convention.traits.has_density and not convention.traits.gives_score
    return is_plain and convention.family._no_score is None and sample.grid is None


def _with_usable_density(
    convention: Convention, domain: Domain, context: Tensor | None, count: int, needs: Needs
) -> tuple[Convention, Domain]:
    """Try the density. If it fails on the model's own draws, criticize can do with those alone."""
    x = flatten_rows(domain.sample.x)
    fault = None if domain.has_density else domain.no_score
    few = None if context is None else context[:count]
    is_known = domain.no_score is None or (domain.limits is not None and domain.limits.certain)
    draws = None
    if not (fault or is_known) and convention.distribution(few, {}) is not None:
        draws = trial_draws(convention, domain.sample, context)
    if draws is not None:
        theirs = None if context is None else context[trial_rows(domain.sample)]
        try:
            with torch.no_grad():
                if possible_log_density(convention, domain, draws, theirs, {}).isnan().any():
                    fault = "The model's density is NaN at some of its own draws."
        except ValueError:  # as torch raises for a value outside the support that it declares
            fault = (
                "The model's log_prob refuses some of its own draws, which validate_args=False "
                "may mend."
            )
    if fault is None:
        possible_log_density(convention, domain, x[:count], few, {})
        return convention, domain
    if needs.fitted:
        raise RefusalError(
            f"{fault} So it cannot be fitted here. Criticize it on rows that it was not trained "
            "on, and leave fit= out."
        )
    traits = copy.copy(convention.traits)
    traits.has_density = traits.inherits_density = False
    note = f"{fault} Only its draws were used."
    return replace(convention, traits=traits), replace(domain, note=note)


def _only_draws(family: Family) -> bool:
    return family._no_score is not None and not family._has_density


def _no_gradient(reason: str) -> ValueError:
    return RefusalError(
        f"A Stein test needs the gradient of log p in x, and this model has no gradient: {reason}. "
        "Use torchksd.criticize(model, x), which needs none."
    )


def _trial_pass(
    convention: Convention, domain: Domain, rows: Tensor, context: Tensor | None, guess: int
) -> tuple[Tensor, Tensor, int, int | None]:
    """Some points, and their log density; the numbers that a row keeps; and its widest layer.

    The points are the rows, the rows a step ahead, and a step behind.
    """
    step = _small_step(rows, domain.points.detach())
    u = tracked(torch.cat([rows, rows + step, rows - step]))
    tripled = None if context is None else torch.cat([context] * 3)
    log_density = partial(convention.log_density, context=tripled, parameters={})
    saved_sizes = []

    def record(tensor: Tensor) -> Tensor:
        saved_sizes.append(tensor.numel())
        return tensor.detach()

    # torch.func bars hooks. Any other error comes again below.
    with trial(RuntimeError), torch.autograd.graph.saved_tensors_hooks(record, lambda saved: saved):
        values = mapped_log_density(log_density, domain.support, u)
        # Activations grow with the rows and weights do not, so count sizes that the rows divide.
        widths = [size // len(u) for size in saved_sizes if size % len(u) == 0]
        return u, values, sum(widths), max(widths, default=None)
    return u, mapped_log_density(log_density, domain.support, u), guess, None


def _small_step(rows: Tensor, points: Tensor) -> Tensor:
    """A thousandth of each column's spread, with a sign and size that differ by entry.

    It stays within the range of all the `points`, beyond which the model may not be defined.
    """
    wiggle = (torch.arange(rows.numel(), device=rows.device).to(rows) + 1).square().cos()
    spread = median((rows - median(rows, 0)).abs(), 0)
    low, high = points.aminmax(dim=0)
    room = torch.minimum(rows - low, high - rows)
    return wiggle.reshape(rows.shape) * torch.minimum(1e-3 * spread, room)


def _require_agreement(points: Tensor, values: Tensor, scores: Tensor) -> None:
    """s·step must equal (log p(ahead) − log p(behind)) / 2 in most of a `_trial_pass`'s rows."""
    rows, moved_on, _ = points.chunk(3)
    scores, step = scores[: len(rows)], moved_on - rows
    at, ahead, behind = values.chunk(3)
    expected = (ahead - behind) / 2
    found = (scores * step).sum(1)
    # Curvature, a jump, or rounding of the input or output may each excuse a row.
    curvature = (ahead + behind - 2 * at).abs()
    rounding = 1e-6 * (at.abs() + (scores * rows).abs().sum(1))
    wrong = (expected - found).abs() > 0.1 * expected.abs() + curvature + rounding
    if wrong.sum() > max(3, 0.7 * len(rows)):
        raise ValueError(
            "The log density's gradient in x disagrees with finite differences. It must be torch "
            "operations all through, with no detach(), NumPy or no_grad on the way, and must not "
            "depend on the other rows, as it does when shapes (n,) and (n, 1) broadcast."
        )


# --------------------------------------------------------------------------------------------------
# What the data and the model's own draws show of a support that the model does not state.
#
# Nothing here calls the density at any point but the data's own.
# --------------------------------------------------------------------------------------------------


def evident_domain(
    convention: Convention, sample: Sample, context: Tensor | None, declared: Declared, fitted: bool
) -> Domain | None:
    """A domain with discrete columns or point masses; None if there is no sign of either."""
    x = flatten_rows(sample.x).detach()
    whole = (x == x.round()).all(0)
    piles = _piles(x, declared) if sample.has_ties or declared.is_bounded_box else None
    if not whole.any() and piles is None:
        return None
    draws = trial_draws(convention, sample, context)
    if draws is None:
        is_open = declared.constraint is None and whole.any()
        return _by_the_data(convention, sample, context, whole, fitted) if is_open else None
    both = torch.cat([x, draws])
    whole &= (draws == draws.round()).all(0) & (draws != draws[0]).any(0)
    if whole.any():
        unbounded = torch.full_like(x[0], torch.inf)
        binary = whole & _has_two_values(both)
        labels = binary | (whole & _lacks_gradient(convention, x, context, fitted))
        lower, upper = both.amin(0).where(binary, -unbounded), both.amax(0).where(binary, unbounded)
        lattice = Lattice(lower, upper, whole, labels, binary, is_guessed=True)
        return Domain(sample, x, discrete=lattice, no_score="its draws are whole numbers")
    if piles is not None and ((draws[:, None] == piles).sum(0) > 1).any():
        reason = "It puts mass on single values, as its draws show."
        return Domain(sample, x, no_score=reason, has_point_masses=True)
    return None


def _is_looked_up(
    convention: Convention, sample: Sample, context: Tensor | None, needs: Needs
) -> bool:
    """Whether the data are whole numbers, which the density only looks up, as in an embedding."""
    x = flatten_rows(sample.x).detach()
    first = x[:_TRIAL_ROWS]
    is_whole = bool((first == first.round()).all())
    return is_whole and bool(_lacks_gradient(convention, x, context, needs.fitted).all())


def trial_draws(convention: Convention, sample: Sample, context: Tensor | None) -> Tensor | None:
    """One for each of the `trial_rows`; None if the model has no sampler of its own density."""
    if convention.traits.inherits_sampler:
        return None
    theirs = None if context is None else context[trial_rows(sample)]
    with suppress(NotImplementedError):
        return _draw(convention, sample, _TRIAL_DRAWS, theirs)
    return None


def _draw(convention: Convention, sample: Sample, n: int, context: Tensor | None) -> Tensor:
    with seeded(0, convention.device or sample.x.device), torch.no_grad():
        return convention.draw(n, context, {}, Codebook(sample))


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
    labels = binary | (whole & _lacks_gradient(convention, x, context, fitted))
    # Score matching, which fits an unnormalised model, is for rounded values and not for counts.
    may_be_counts = whole.all() and (convention.traits.normalized or not fitted)
    whole = whole if may_be_counts else labels
    if not whole.any():
        return None
    ends = lower.where(whole, -torch.inf), upper.where(whole, torch.inf)
    lattice = Lattice(*ends, whole, labels, binary, is_guessed=True)
    if binary.all():
        note = f"Every value is {lower[0]:g} or 1, so the model was taken to be on those."
    else:
        where = "Every value is" if whole.all() else "In some columns, every value is"
        note = (
            f"{where} a whole number, so the model was taken to be on those, within the range of "
            "the data. Say where it lives with support=."
        )
    domain = Domain(sample, x, discrete=lattice, no_score="it was taken to be discrete")
    if labels[whole].all():
        return replace(domain, note=note)
    doubt = f"{note} If it is continuous and the data were rounded, pass resolution= instead."
    return replace(domain, doubt=doubt)


def _has_two_values(x: Tensor) -> Tensor:
    """Which columns hold both 0 and 1, or both −1 and 1, and nothing else."""
    lower, upper = x.aminmax(dim=0)
    return ((x == lower) | (x == upper)).all(0) & ((lower == 0) | (lower == -1)) & (upper == 1)


def _lacks_gradient(
    convention: Convention, x: Tensor, context: Tensor | None, fitted: bool
) -> Tensor:
    """The columns in which the density has no gradient at the first rows."""
    rows = tracked(x[:_TRIAL_ROWS])
    theirs = None if context is None else context[:_TRIAL_ROWS]

    def is_flat(parameters: State) -> Tensor:
        return (gradient(convention.log_density(rows, theirs, parameters), rows) == 0).all(0)

    flat = is_flat({})
    if fitted and flat.any():  # a fit may start where the density is flat, as at θ = 0
        with trial(*INPUT_ERRORS):
            return flat & is_flat(nudged_parameters(convention))
    return flat


def _piles(x: Tensor, declared: Declared) -> Tensor | None:
    """(3, D): each column's commonest value and its two bounds, or NaN where the data avoid it."""
    box = declared.constraint if isinstance(declared.constraint, Box) else Box()
    bounds = [end.flatten()[: x.shape[1]].to(x) for end in (box.lower_bound, box.upper_bound)]
    ends = [end if len(end) == x.shape[1] else end[:1].expand_as(x[0]) for end in bounds]
    values = torch.stack([x[:4096].mode(0).values, *ends]).detach()
    counts = torch.stack([(x == value).sum(0) for value in values])
    piled = counts >= counts.new_tensor([3, 1, 1])[:, None]
    return values.where(piled, torch.nan) if piled.any() else None
