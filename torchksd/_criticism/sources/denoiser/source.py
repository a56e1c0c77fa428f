"""A diffusion or flow-matching network as a source: its residuals, and its draws if it has any."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ...._data.sample import Sample
from ...._predictors.denoiser import DenoiserPredictor
from ...._predictors.noising import DRAWS, Noising
from ...._report.numbers import listing, number
from ...._runtime.errors import INPUT_ERRORS, Advice, DoesNotApply, trial
from ...._runtime.guard import checked_arguments
from ...._runtime.seeds import derive, generator
from ...._runtime.tensors import ceil_div, thin
from ....families._denoiser import PREDICTIONS
from ...checks.denoising import DenoisingInput, LevelProducts, spread_by_chance
from ...findings.fault import Fault, name_times
from ...findings.search import Case, find_faults
from ...findings.views import View, curve_view
from ...pool.points import Pool
from ..model import ModelSource
from ..source import Offers, Source
from .residuals import ChannelGrid, Correction, Excess, LevelSums, Residuals, excess_loss

_FEWEST_RARE = 5
_NO_SAMPLER = DoesNotApply("the Denoiser has no sample=")
_VISIBLE_SIGNAL = 0.3  # in standard deviations of the noise
_CLEAR = 4.0  # standard deviations of a sum of squares, whose tail is long
_MOST_ROWS = 256  # on which a mended setup is tried
_MOST_NUMBERS = 2**22  # of the draws that are searched for a region
_CENTRES = 64  # of those regions
_SOLVER_STEPS = 14
_TIMESTEPS = 1000.0


class DenoiserSource(Source):
    def __init__(self, predictor: DenoiserPredictor) -> None:
        super().__init__(predictor)
        request, sample = self.request, self.sample
        if request.resolution is not None and request.model.sample is None:
            raise ValueError(
                "resolution= rounds a model's draws, and this Denoiser has no sample=. Leave it "
                "out, and pass the rows as the network saw them in training."
            )
        noising = predictor.noising()
        self.workspace.advise(_few_differ(sample))
        layout, own = ChannelGrid(sample), predictor.own_rows
        processes, progress = request.processes, request.progress
        self.residuals = Residuals(noising, layout, sample.groups, own, processes, progress)
        self._excess: Excess | None = None
        if request.checks is None or "denoising" in request.checks:
            self._excess = excess_loss(self.residuals)
            self.excess_loss, self.excess_loss_error = self._excess.total, self._excess.error
            self.notes += _notes_on_levels(noising)
        self._draws = None if predictor.sampler is None else ModelSource(predictor.sampler)
        self.skips = {"stein": DoesNotApply("the denoising check runs the KSD on the noised rows")}
        if self._draws is None:
            self.skips |= dict.fromkeys(("confidence", "outliers"), _NO_SAMPLER)

    def pool(self) -> Pool:
        if self._draws is None:
            raise DoesNotApply(*_NO_SAMPLER.args)
        return self._draws.pool()

    def offers(self, pool: Pool | None) -> Offers:
        usual = {} if self._draws is None else self._draws.offers(pool)
        return {**usual, DenoisingInput: self._noise_levels}

    def faults(self, case: Case) -> list[Fault]:
        faults = []
        if self._excess is not None and "denoising" in case.failed:
            faults += network_faults(self.residuals, self._excess, case.alpha)
        return faults + (find_faults(case) if case.failed.keys() - {"denoising"} else [])

    def _noise_levels(self) -> DenoisingInput:
        noising, request = self.residuals.noising, self.request
        levels = []
        for index, sums in enumerate(self.residuals.levels):
            fields = [*(kind.field for kind in sums.products), "stein"]
            products = torch.stack([*sums.products.values(), sums.stein])
            log_noise = noising.schedule.log_noise[noising.middle_of(index)]
            is_high = bool(log_noise > math.log(noising.spread))
            levels.append(LevelProducts(fields, products, is_high))
        return DenoisingInput(levels, len(noising.x), request.seed, request.n_resamples)

    def overview(self) -> list[View] | None:
        return [excess_view(self.residuals.noising, self._excess)] if self._excess else None

    def remarks(self, failed: Sequence[str]) -> list[str]:
        remarks = []
        if self._excess is not None and "denoising" in failed:
            remarks.append(excess_by_level(self.residuals.noising, self._excess))
            if self._draws is not None:
                draws = "The sampler may add to that: see whether more steps lower the misfit."
                if len(failed) == 1:
                    draws = "No other check sees a fault in its draws."
                remarks.append(f"The network is at fault, since it fails without sampling. {draws}")
        elif self._excess is not None and failed:
            remarks.append(
                "The network passes and its draws do not, so the sampler is the likely fault. Try "
                "more steps, no clipping and no guidance."
            )
        elif self._draws is None:
            remarks.append("Only the network was tested. Pass sample= to check its draws too.")
        return remarks


def _few_differ(sample: Sample) -> Advice | None:
    """A warning if nearly all the rows are the same."""
    rows = sample.x.reshape(len(sample), -1)
    if len(rows) <= 2 * _FEWEST_RARE:
        return None
    count = int((rows != rows[: 2 * _FEWEST_RARE + 1].sort(0).values[_FEWEST_RARE]).any(1).sum())
    if count >= _FEWEST_RARE:
        return None
    return Advice(
        "rare values",
        f"All but {count} of the rows are the same. So few cannot stand for the rare values that "
        "the network allows for, and a true one may be rejected. Pass more rows.",
    )


def _notes_on_levels(noising: Noising) -> list[str]:
    """Which times were tested, and whether the schedule ends in too little noise."""
    span = name_times(*noising.times_of(0, len(noising.levels) - 1))
    notes = [f"The network was tested at {span}."]
    if noising.schedule.endless:
        notes[0] += " If it was trained on a narrower range, pass that as times=."
    # Sampling starts from noise of mean 0, so the data's mean is signal too.
    size = math.hypot(noising.widest_spread, float(noising.flat.mean(0).norm()))
    signal = noising.schedule.last_signal * size
    if signal > _VISIBLE_SIGNAL:
        notes.append(
            f"The schedule's last level still holds much of the data: {number(signal)} times the "
            "noise, along their main direction. Sampling from pure noise then starts wrong, even "
            "with a perfect network. Train with a schedule that ends in more noise."
        )
    return notes


# --------------------------------------------------------------------------------------------------
# The finding of the `denoising` check: at which times the network is wrong, and how.
#
# A mistake in the setup is named only if mending it removes most of the excess loss. A part, a
# region or a pair of columns is named only if it stands out from all those searched.
# --------------------------------------------------------------------------------------------------


def network_faults(residuals: Residuals, excess: Excess, alpha: float) -> list[Fault]:
    """A mistake in the setup; or else the costliest fault, after any that a grid explains."""
    noising = residuals.noising
    if excess.total >= 3 * excess.error:  # a mistake in the setup is never a near thing
        mistake = _wrong_call(noising, excess) or _other_scale(residuals, excess)
        if mistake is not None:
            return [replace(mistake, gain=excess.total, view=excess_view(noising, excess))]
    evidence = [max(map(_z_score, level.products.values())) for level in residuals.levels]
    is_sure = (excess.by_level > 3 * excess.errors).tolist()
    count, step = _grid_of(noising.flat)
    noise = noising.schedule.log_noise[[int(level.entries[0]) for level in noising.levels]].exp()
    sees_grid = (noise < step / 2).tolist()
    faults = []
    if any(sure and sees for sure, sees in zip(is_sure, sees_grid, strict=True)):
        fault = Fault("denoising", form="grid", details={"values": count, "step": step})
        faults.append(_at_levels(fault, noising, excess, 0, sum(sees_grid) - 1))
    rest = [index for index, sees in enumerate(sees_grid) if not (faults and sees)]
    sure = [index for index in rest if is_sure[index]]
    if faults and not sure:
        return faults
    merits = excess.by_level.tolist() if sure else evidence
    worst = max(sure or rest, key=merits.__getitem__)
    kind = _plainest(residuals.levels[worst])
    wrong = {index for index in rest if _z_score(residuals.levels[index].products[kind]) > _CLEAR}
    first = last = worst
    while first - 1 in wrong:
        first -= 1
    while last + 1 in wrong:
        last += 1
    fault = _at_levels(_describe(residuals, worst, kind, alpha), noising, excess, first, last)
    # The figures are those of the worst level alone.
    details = {**fault.details, "times": noising.times_of(worst, worst)}
    return [*faults, replace(fault, details=details)]


def _at_levels(fault: Fault, noising: Noising, excess: Excess, first: int, last: int) -> Fault:
    """The fault, with the times and the excess loss of these levels."""
    times = noising.times_of(first, last)
    gain = max(0.0, float(excess.by_level[first : last + 1].sum()))
    view = excess_view(noising, excess, times)
    return replace(fault, details={**fault.details, "times": times}, gain=gain, view=view)


def _grid_of(flat: Tensor) -> tuple[int, float]:
    """How many values the rows take, and their usual spacing; 0 unless those are few."""
    some = flat[:: ceil_div(flat.numel(), 2**18)]
    values = some.unique()
    is_grid = 1 < len(values) <= min(256, some.numel() / 8)
    return len(values), float(values.diff().median()) if is_grid else 0.0


def excess_by_level(noising: Noising, excess: Excess) -> str:
    """A note that names the three worst levels."""
    entries = []
    for index in excess.by_level.argsort(descending=True)[:3].tolist():
        value, error = float(excess.by_level[index]), float(excess.errors[index])
        times = name_times(*noising.times_of(index, index))
        entries.append(f"{number(value, error)} ± {number(error, error)} at {times}")
    return f"The levels with the most excess loss have {'; '.join(entries)}. plot() shows all."


def excess_view(noising: Noising, excess: Excess, *region: tuple[float, float]) -> View:
    """The plot of the excess loss against t, with a range of times marked."""
    middles = [noising.middle_of(index) for index in range(len(noising.levels))]
    times = noising.schedule.times[middles].tolist()
    label = "excess loss of each level, in nats a row (at least)"
    heights = excess.by_level, torch.zeros_like(excess.by_level), excess.errors
    view = curve_view(("t", label), times, heights, *region)
    return replace(view, kind="log curve") if min(times) > 0 and times[0] < times[-1] else view


def _z_score(products: Tensor) -> float:
    """Of the sum of the (blocks, blocks) products, against random signs for the blocks."""
    return float(products.sum() / spread_by_chance(products))


def _plainest(level: LevelSums) -> Correction:
    """Of the corrections that clearly help, the plainest, unless another does much better."""
    products = level.products
    z = {kind: _z_score(found) for kind, found in products.items()}
    bar = min(max(z.values()), max(_CLEAR, 0.5 * max(z.values())))
    chosen, *others = (kind for kind in products if z[kind] >= bar)
    for kind in others:
        margin = 1.03 if kind.field == chosen.field else 1.6
        is_larger = products[kind].sum() > margin * products[chosen].sum()
        if is_larger and _z_score(products[kind] - products[chosen]) > _CLEAR:
            chosen = kind
    return chosen


def _wrong_call(noising: Noising, excess: Excess) -> Fault | None:
    """The output may be another prediction, or t may run to 1 where it is given to 1,000."""
    rows, schedule = _some_rows(noising, 8), noising.schedule
    readings = [name for name in PREDICTIONS if name != "velocity" or schedule.rates]
    losses, blank_losses = _losses(noising, rows, readings)
    given = losses[noising.prediction]
    best = min(losses, key=losses.__getitem__)
    details = {"better": repr(best), "given": repr(noising.prediction)}
    slips = [(Fault("setup", form="prediction", details=details, expected=losses[best]), best)]
    if schedule.times.max() > 1:
        rescaled = replace(noising, schedule=replace(schedule, times=schedule.times / _TIMESTEPS))
        with trial(*INPUT_ERRORS), checked_arguments(noising.network.device):  # t may index a table
            loss = _losses(rescaled, rows, [noising.prediction])[0][noising.prediction]
            remedy = {"time_scale": 1 / _TIMESTEPS}
            fault = Fault("setup", form="times", expected=loss, remedy=remedy)
            slips.append((fault, noising.prediction))
    fault, reading = min(slips, key=lambda slip: slip[0].expected)
    is_clear = given - fault.expected >= max(0.6 * excess.total, 0.05 * given)
    if not is_clear or fault.expected > 0.98 * blank_losses[reading]:
        return None
    return replace(fault, observed=given)


def _losses(
    noising: Noising, rows: Tensor, readings: list[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """For each reading of the output: the network's, and that of one that returns zeros."""
    losses, blank_losses = dict.fromkeys(readings, 0.0), dict.fromkeys(readings, 0.0)
    for index, level in enumerate(noising.levels):
        weight = float(level.widths.sum()) / (DRAWS * len(rows))
        for draws in noising.draws(index, rows):
            for totals, output in (losses, draws.output), (blank_losses, 0 * draws.output):
                for name in readings:
                    predicted = noising.as_noise(output, draws.noised, draws.entries, name)
                    totals[name] += weight * float((draws.noise - predicted).square().sum())
    return losses, blank_losses


def _other_scale(residuals: Residuals, excess: Excess) -> Fault | None:
    """The rows may have another mean or spread than the network's own draws.

    Pixels that were left at 0 to 255 would otherwise pass for a grid that it has not learned.
    """
    noising = residuals.noising
    draws = _rough_draws(noising, _some_rows(noising, 3))
    mean, spread = float(noising.flat.mean()), float(noising.flat.std())
    own_mean, own_spread = float(draws.mean()), float(draws.std())
    is_stretched = not 2 / 3 < own_spread / max(spread, 1e-300) < 3 / 2
    is_shifted = abs(own_mean - mean) > spread * (0.5 + 2 / len(draws) ** 0.5)
    rows = _some_rows(noising, 4)
    if not (is_stretched or is_shifted) or not own_spread * spread > 0 or len(rows) < 8:
        return None
    if own_spread > 0.2 * math.exp(_range_of_noise(noising)[1]):
        return None  # it leaves the noise in, which would be right for very wide data
    rescaled = own_mean + (noising.x[rows] - mean) * own_spread / spread
    context = None if noising.context is None else noising.context[rows]
    left = excess_loss(Residuals(replace(noising, x=rescaled, context=context), residuals.layout))
    if not left.total + left.error < 0.4 * excess.total:
        return None
    observed, expected = (spread, own_spread) if is_stretched else (mean, own_mean)
    factor = own_spread / spread
    remedy = {"multiply": factor, "add": own_mean - factor * mean}
    fault = Fault("setup", subject="standard deviation" if is_stretched else "mean", form="units")
    return replace(fault, observed=observed, expected=expected, remedy=remedy)


def _rough_draws(noising: Noising, rows: Tensor) -> Tensor:
    """A few steps of DPM-Solver++(2M) (Lu et al., 2022), which are enough for a mean and spread."""
    schedule, noise = noising.schedule, noising.schedule.log_noise
    bottom, top = _range_of_noise(noising)
    targets = torch.linspace(top, bottom, _SOLVER_STEPS, dtype=noise.dtype, device=noise.device)
    steps = (noise - targets[:, None]).abs().argmin(1).unique_consecutive().tolist()
    source = generator(derive(noising.seed, "rough draws"), rows.device)
    point = torch.empty_like(noising.flat[rows, None]).normal_(generator=source)
    point *= float(noise[steps[0]].exp())  # x_t / α throughout
    last: Tensor | None = None
    for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        entries = torch.full_like(rows, step)[:, None, None]
        noised = float(schedule.alpha[step]) * point
        output = noising.output(noised, entries, rows)
        predicted = noising.as_noise(output, noised, entries, noising.prediction)
        estimate = point - float(noise[step].exp()) * predicted
        target = estimate if last is None else 1.5 * estimate - 0.5 * last
        point, last = target.lerp(point, float((noise[following] - noise[step]).exp())), estimate
    return estimate


def _range_of_noise(noising: Noising) -> tuple[float, float]:
    """In log(σ/α). Levels that were fitted to the rows may end too low for the network."""
    noise, levels = noising.schedule.log_noise, noising.levels
    bottom, top = float(noise[levels[0].entries[0]]), float(noise[levels[-1].entries[-1]])
    return bottom, top + 2 * noising.schedule.endless


def _some_rows(noising: Noising, one_in: int) -> Tensor:
    """A random share of the rows' numbers, which is the same in each call."""
    n, device = len(noising.x), noising.x.device
    source = generator(derive(noising.seed, "slips"), device)
    return torch.randperm(n, generator=source, device=device)[: min(_MOST_ROWS, n // one_in)]


class _NoisedPoints(NamedTuple):
    """One entry for each draw."""

    rows: Tensor
    places: Tensor  # the coarse x_t, scaled
    predicted: Tensor  # the coarse ε̂
    errors: Tensor  # of the estimate of x


def _describe(residuals: Residuals, index: int, kind: Correction, alpha: float) -> Fault:
    """What is wrong at one noise level, with two figures that show it."""
    if kind in residuals.levels[index].totals:
        return _in_some_parts(residuals, index, kind, alpha)
    points = _noised_again(residuals, index)
    pair = _in_a_pair(residuals, points, alpha) if kind.field == "dependence" else None
    seen = "the context" if kind.field == "context" else "its input"
    unclear = Fault("unclear", form="predictable", details={"region": seen})
    return pair or _in_a_region(residuals, points, kind.field == "context", alpha) or unclear


def _in_some_parts(residuals: Residuals, index: int, kind: Correction, alpha: float) -> Fault:
    """The slope of r on h in the part where it matters most, and in all that are like it."""
    layout, level = residuals.layout, residuals.levels[index]
    by_block, squares = (part.double() for part in level.totals[kind])
    # Each block's share of each part's slope, r·h / h·h.
    slopes = (by_block / squares).nan_to_num(0, 0, 0)
    worst = int((by_block.sum(0).square() / squares).nan_to_num(0, 0).argmax())
    is_like = slopes.sum(0) / slopes[:, worst].sum() > 0.5
    inside, outside = (by_block[:, own].sum(1) / squares[own].sum() for own in (is_like, ~is_like))
    contrast = inside - outside
    if is_like.all() or not _margin(contrast, len(squares), alpha) < contrast.sum().abs():
        is_like = torch.ones_like(is_like)
        inside = by_block.sum(1) / squares.sum()
    parts = is_like.nonzero()[:, 0].tolist()
    names = [] if is_like.all() else [layout.name(kind.detail, part) for part in parts]
    slope = float(inside.sum())
    margin = _margin(inside, len(squares) if names else 1, alpha)
    observed, expected, form = 1 + (slope if kind.field == "noise" else -slope), 1.0, kind.field
    if kind.field == "bias":
        truth = residuals.noising.flat.mean(0)
        observed, expected = _means(residuals, truth, level.mean_error, kind.detail, parts)
        margin *= abs((observed - expected) / (slope or 1))
    elif kind.field == "shape":
        expected = _means(residuals, level.mean_size, level.mean_size, kind.detail, parts)[0]
        observed, form = expected + slope, "typical noise"
    columns = tuple(names) if layout.is_column(kind.detail) else ()
    fault = Fault("denoising", columns, form=form, details={"part": listing(names)})
    return _with_figures(fault, observed, expected, margin)


def _with_figures(fault: Fault, observed: float, expected: float, margin: float) -> Fault:
    """The fault, with an interval of this half-width round observed − expected."""
    interval = observed - expected - margin, observed - expected + margin
    return replace(fault, observed=observed, expected=expected, interval=interval)


def _in_a_pair(residuals: Residuals, points: _NoisedPoints, alpha: float) -> Fault | None:
    """The strongest correlation of one column's error with another's predicted noise."""
    layout, d = residuals.layout, points.errors.shape[1]
    if layout.is_grid or points.predicted.shape[1] != d:
        return None
    correlations = torch.corrcoef(torch.cat([points.errors, points.predicted], 1).T)[:d, d:]
    first, second = divmod(int(correlations.nan_to_num().abs().argmax()), d)
    products = points.errors[:, first] * points.predicted[:, second]
    share = _margin(_by_block(residuals, points, products), d * d, alpha) / products.sum().abs()
    if first == second or not share < 1:
        return None
    names = layout.name("cell", first), layout.name("cell", second)
    observed = float(correlations[first, second])
    fault = Fault("denoising", names, names[0], "pair", {"other": names[1]})
    return _with_figures(fault, observed, 0.0, float(share) * abs(observed))


def _in_a_region(
    residuals: Residuals, points: _NoisedPoints, by_context: bool, alpha: float
) -> Fault | None:
    """The neighbourhood, among the noised rows or their contexts, with the clearest mean error."""
    layout, context = residuals.layout, residuals.waves.context
    rows, places, _, errors = points
    if context is not None:
        places = context[rows] if by_context else torch.cat([places, context[rows]], 1)
    centres = thin(places, at_most=_CENTRES)
    distances = torch.cdist(centres, places, compute_mode="donot_use_mm_for_euclid_dist")
    radii = distances.sort(1).values[:, [len(places) // share for share in (16, 8, 4, 3)]]
    inside = (distances[:, None] <= radii[..., None]).flatten(0, 1).to(errors.dtype)
    counts = inside.sum(1, keepdim=True)
    best = int(((inside @ layout.coarse(errors)).square() / counts).sum(1).argmax())
    weights = inside[best] / counts[best]
    truth, error = weights @ residuals.noising.flat[rows], weights @ errors
    partition, part = _clearest_part(residuals, error)
    own_errors = weights * layout.total(errors, partition)[:, part]
    searched = _CENTRES * layout.total(error, partition).numel()
    margin = _margin(_by_block(residuals, points, own_errors), searched, alpha)
    share = margin / own_errors.sum().abs()
    if not share < 1:
        return None
    name = layout.name(partition, part)
    observed, expected = _means(residuals, truth, error, partition, [part])
    nearest = distances[best // radii.shape[1]].argsort(stable=True)[: int(counts[best])]
    members = list(dict.fromkeys(rows[nearest].tolist()))
    named = tuple(layout.sample.positions()[members[:10]].tolist())
    columns = (name,) if layout.is_column(partition) else ()
    details = {"region": "contexts" if by_context else "rows", "part": name}
    fault = Fault("denoising", columns, form="region", details=details, rows=named)
    return _with_figures(fault, observed, expected, float(share) * abs(observed - expected))


def _by_block(residuals: Residuals, points: _NoisedPoints, terms: Tensor) -> Tensor:
    """Each block's sum, from one term for each point."""
    blocks = residuals.block_of[points.rows]
    return terms.new_zeros(int(blocks.max()) + 1).index_add_(0, blocks, terms)


def _margin(by_block: Tensor, searched: int, alpha: float) -> float:
    """The margin of error of a sum over the blocks: Student's t, with Bonferroni's correction."""
    count = len(by_block)
    return float(stdtrit(max(1, count - 1), 1 - alpha / 2 / searched) * by_block.std() * count**0.5)


def _noised_again(residuals: Residuals, index: int) -> _NoisedPoints:
    """The same draws as the check saw; of large data, the first few blocks'."""
    parts: list[tuple[Tensor, ...]] = []
    most = _MOST_NUMBERS // max(residuals.noising.flat.shape[1], 4 * _CENTRES)
    for draws in residuals.noising.draws(index, residuals.rows):
        places = residuals.waves.points(draws)[0]
        errors = (draws.noise - draws.predicted) * draws.sigma / draws.alpha
        rows = draws.rows[:, None].expand(-1, DRAWS)
        parts.append((rows, places, residuals.layout.coarse(draws.predicted), errors))
        if len(parts) * rows.numel() >= most:
            break
    fields = [torch.cat(same).flatten(0, 1)[:most] for same in zip(*parts, strict=True)]
    return _NoisedPoints(*fields)


def _clearest_part(residuals: Residuals, error: Tensor) -> tuple[str, int]:
    """Where a constant would remove most of this error."""
    layout = residuals.layout
    gains = {
        name: layout.total(error, name).square() / layout.total(torch.ones_like(error), name)
        for name in [*layout.partitions[1:], "cell"]
    }
    partition = max(gains, key=lambda name: float(gains[name].max()))
    return partition, int(gains[partition].argmax())


def _means(
    residuals: Residuals, truth: Tensor, error: Tensor, partition: str, parts: list[int]
) -> tuple[float, float]:
    """In some parts, the mean of the rows, and that of the network's estimates of them."""
    size, total, total_error = (
        float(residuals.layout.total(values, partition)[parts].sum())
        for values in (torch.ones_like(truth), truth, error)
    )
    return total / size, (total + total_error) / size
