"""What a law can tell exactly, where a few random draws would add their noise to the findings."""

import math

import torch
from torch import Tensor

from ..._data.ranks import sorted_columns
from ..._model.model import Model
from ..._predictors.base import MOST_NUMBERS
from ..._predictors.density import Density, law_of_cells
from ..._runtime.devices import like, taken_to
from ..._runtime.errors import raise_if_out_of_memory
from ..._runtime.objects import device_of
from ..._runtime.seeds import derive
from ..._runtime.tensors import ceil_div, running_sum
from ...families._base import depth, row_shape
from ..pool.points import Domain, Pool, match_precision, record_alike

_AGREE = 5.0  # standard errors
_MOST_VALUES = 64  # whose masses are summed
_MOST_DRAWS = 256  # of a law that has no quantiles of its own, for each row


def domains_of(model: Model) -> tuple[Domain, ...] | None:
    """Where each column lives; None if only the model's draws can tell."""
    lattice, support = model.discrete, model.support

    def domain(floor: float, ceiling: float, kind: str = "real") -> Domain:
        if kind != "real":
            return "counts" if kind == "count" and floor >= 0 else "bounded"
        if ceiling < math.inf or -math.inf < floor < 0:
            return "bounded"
        return "positive" if floor >= 0 else "real"

    if lattice is not None:
        return tuple(map(domain, lattice.lower.tolist(), lattice.upper.tolist(), lattice.kinds()))
    if support is not None:
        return tuple(map(domain, support.floor.tolist(), support.ceiling.tolist()))
    # A model with no gradient, such as SciPy's, was not asked where its rows live.
    return None if model.no_score else (domain(-math.inf, math.inf),) * model.sample.x[0].numel()


def exact_moments(density: Density, pool: Pool) -> Tensor | None:
    """(n, 2, d) means and deviations, if the model states them and its recorded draws agree."""
    if not density.can_sample or density.model.sample.grid is not None:
        return None
    parts = []
    has_context = density.model.context is not None
    for rows in density.passes_without_grad(pool.n) if has_context else [slice(0, 1)]:
        numbers = pool.numbers[rows]
        try:
            law = density.distribution(numbers)
            if law is None:
                return None
            stated = law.mean, law.stddev
            both = [like(part.detach(), pool.x).reshape(-1, pool.dim) for part in stated]
            parts.append(torch.stack([part.expand(len(numbers), -1) for part in both], 1))
        except (NotImplementedError, AttributeError, RuntimeError) as error:
            raise_if_out_of_memory(error)
            return None
    moments = torch.cat(parts).expand(pool.n, -1, -1)
    some = slice(0, None, ceil_div(pool.x.numel(), 2**18))
    t = (pool.x[some, 1:] - moments[some, :1]) / moments[some, 1:].clamp_min(1e-300)
    gaps = torch.stack([t, t.square() - (moments[some, 1:] > 0).double()]).nanmean(3).flatten(1)
    z = gaps.nansum(1) / (gaps - gaps.nanmean(1, True)).square().nansum(1).sqrt().clamp_min(1e-9)
    return moments if moments.isfinite().all() and (z.abs() < _AGREE).all() else None


def stratified_points(density: Density, pool: Pool) -> Tensor | None:
    """The points of a pool of one column, with each row's m companions spread evenly over its law.

    One lies between each two neighbours among the quantiles at 0, 1/m, …, 1, and all the rows
    together make a Latin hypercube. So a mean over them is close to the exact expectation. They
    are no longer exchangeable with the row, and so are for the findings alone.
    """
    is_known = pool.moments is not None if pool.conditional else density.can_sample
    if pool.dim > 1 or not is_known or density.distribution(slice(0, 1)) is None:
        return None
    n, count, source = pool.n, pool.slots - 1, pool.generator("strata")
    noise = pool.x.new_empty(n, count + 1).uniform_(generator=source)
    offsets = (torch.randperm(n, generator=source, device=noise.device) + noise[:, 0]) / n
    levels = (noise[:, 1:].argsort(1) + offsets[:, None]) / count
    routes = (route(density, pool, levels) for route in (_by_icdf, _by_masses, _by_draws))
    values = next((each for each in routes if each is not None), None)
    if values is None:
        return None
    x = pool.x.clone()
    x[:, 1:, 0] = values.where(values.isfinite() & ~x[:, 1:, 0].isnan(), x[:, 1:, 0])
    match_precision(record_alike(x, density.model.sample.grid), density.model.sample.given_dtype)
    return x


def _by_icdf(density: Density, pool: Pool, levels: Tensor) -> Tensor | None:
    model, parts = density.model, []
    if model.traits.has_own_sampler or model.window is not None:
        return None
    for rows in density.passes_without_grad(pool.n):
        whole = density.distribution(pool.numbers[rows])
        assert whole is not None
        law, own = law_of_cells(whole), levels[rows].T
        # A subclass that changes the density may inherit quantiles which are no longer its own.
        kind = type(law)
        if depth(kind, "icdf") > min(depth(kind, "log_prob"), depth(kind, "sample")):
            return None
        shape = row_shape(whole, own.shape[1], model.context is not None)
        try:
            values = law.icdf(taken_to(own, device_of(law)).reshape(*own.shape, *shape))
        except (NotImplementedError, RuntimeError) as error:
            raise_if_out_of_memory(error)
            return None
        parts.append(like(values.detach(), levels).reshape(own.shape).T)
    return torch.cat(parts)


def _by_masses(density: Density, pool: Pool, levels: Tensor) -> Tensor | None:
    """Over the values in the pool, which leave out hardly any mass."""
    model = density.model
    if model.discrete is None or not model.discrete.is_whole or model.sample.grid is not None:
        return None
    values = pool.x[pool.x.isfinite()].unique()
    if not density.has_density or len(values) > min(_MOST_VALUES, MOST_NUMBERS // pool.n):
        return None
    rows = pool.numbers if model.context is not None else pool.numbers[:1]
    log_p = density.log_prob(values.repeat(len(rows))[:, None], rows.repeat_interleave(len(values)))
    below = running_sum(log_p.view(len(rows), -1).softmax(1), 1).squeeze(0)
    return values[torch.searchsorted(below, levels).clamp_max(len(values) - 1)]


def _by_draws(density: Density, pool: Pool, levels: Tensor) -> Tensor | None:
    """The order statistics of many more draws."""
    count = min(_MOST_DRAWS, MOST_NUMBERS // 2 // pool.n)
    if count < 2 * pool.slots:
        return None
    draws = density.draws(pool.numbers, count, derive(pool.seed, "strata"))[..., 0]
    return sorted_columns(draws.T)[0].gather(1, (levels * count).long())
