"""What a score cannot show: a boundary of the model's support, and the weights of far modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.tables import column_label
from .._runtime.errors import INPUT_ERRORS, Advice, raise_if_out_of_memory
from .._runtime.seeds import derive
from .._runtime.tensors import ceil_div, median, pseudo_inverse, spaced, thin
from .model import Model

DISAGREEMENT = "disagreement"  # the code of advice under which a rejection stands
_DECLARE = (
    "If its support is bounded, the Stein test is wrong until you declare it, as in "
    "LogDensity(model, support='positive'), or support=constraints.interval(low, high)."
)
_VALLEY = 1.0  # in log density; as deep as between equal normals that are 3.7 sd apart
_FEWEST_ROWS_IN_A_BRIDGE = 5
_MOST_ROWS = 2000
_MOST_CELLS = 16
_ROUNDS = 4
_STOPS = 8  # on each line
_MOST_CORRELATED_COLUMNS = 64
MODE_WEIGHTS = "mode weights"
_FEWEST_ROWS = 3  # fewer are outliers, and no cluster
_LEAST_MIXING = 0.25  # of the crossings that independent draws would make


# --------------------------------------------------------------------------------------------------
# Noticing a boundary that the model does not declare, from the data and from its own draws.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class OwnDraws:
    """A model's draws, which must satisfy Stein's identity: E[s(x)·f(x) + ∇f(x)] = 0.

    They break it if the density has an edge, which says nothing against the model; or if the
    sampler and the score disagree, which does. The methods tell the two apart.
    """

    model: Model  # whose points are the draws that it can score
    theta: Tensor
    scores: Tensor
    centers: Tensor  # given a context, each draw's is the mean of a few others with that context
    some_are_lost: bool  # more than 1% lie where it has no score

    @classmethod
    def of(cls, model: Model, theta: Tensor, seed: int) -> "OwnDraws | None":
        """Many more draws than rows, so that a fault which could sway the test stands out."""
        affordable = 2**26 // model.bytes_per_row
        wanted = min(max(30 * model.n, 3000), max(affordable, 1000), 100_000)
        few = model.with_rows(slice(0, wanted))
        count = ceil_div(wanted, few.n)
        try:
            x = few.draw(theta, count, seed).flatten(0, 1)
            context = None if few.context is None else torch.cat([few.context] * count)
            drawn = model.with_points(model.to_points(x), context)
            scores = drawn.scores(theta[None])[0]
            centers = torch.zeros_like(scores)
            if context is not None:
                others = few.draw(theta, 8, derive(seed, "centers"))
                centers = model.to_points(others).nanmean(0).repeat(count, 1)
        except (TypeError, *INPUT_ERRORS) as error:
            raise_if_out_of_memory(error)
            return None  # the test itself needs no sampler, so a missing or broken one is no fault
        sound = scores.isfinite().all(1) & drawn.points.isfinite().all(1)
        if model.support is not None:
            sound &= model.support.touches(x)
        some_are_lost = bool(sound.double().mean() < 0.99)
        return cls(drawn.with_rows(sound), theta, scores[sound], centers[sound], some_are_lost)

    def fill_an_interval(self) -> bool:
        """In one column with no context, and with no hole, a boundary can only be at the ends."""
        if self.model.dim > 1 or self.model.context is not None:
            return False
        gaps = self.model.points[:, 0].sort().values.diff().unfold(0, 21, 1)
        return bool((gaps[:, 10] <= 0.9 * gaps.sum(1)).all())

    def meet_a_jump(self) -> bool:
        """Along lines through draws, a smooth log density changes by the integral of its score."""
        model = self.model.on_cpu()
        if model is None or not model.traits.has_density or model.traits.inherits_density:
            return False
        lines, stops = 16, 256
        along = torch.linspace(-0.5, 1.5, stops, dtype=self.scores.dtype, device=self.scores.device)
        ends = model.points[:lines, None], model.points[-lines:, None]
        path = torch.lerp(*ends, along[:, None])
        context = model.context_of(slice(0, lines))
        context = None if context is None else context.repeat_interleave(stops, 0)
        on_path = model.with_points(path.flatten(0, 1), context)
        try:
            parts = [on_path.log_density(self.theta[None], r)[0] for r in on_path.row_batches(1)]
            scores = on_path.scores(self.theta[None]).view(path.shape)
        except INPUT_ERRORS as error:
            raise_if_out_of_memory(error)
            return model.runs_at_its_rows(self.theta)
        rises = torch.cat(parts).detach().view(lines, stops).diff()
        before = (scores[:, :-1] * path.diff(dim=1)).sum(-1)
        after = (scores[:, 1:] * path.diff(dim=1)).sum(-1)
        return not ((rises - (before + after) / 2).abs() < 0.05 + (after - before).abs()).all()

    def pass_with_an_affine_correction(self) -> bool:
        """Adding Ax + b to the score mends a wrong mean or covariance, but not an edge."""
        gaps = self.model.points - self.centers
        gaps = gaps - gaps.mean(0)
        n, d = gaps.shape
        directions = gaps @ pseudo_inverse(gaps.T @ gaps / n, rtol=1e-11)
        pull = self.scores.mean(0)
        scores = self.scores - pull - directions @ (gaps.T @ self.scores / n) - directions
        # A flat edge lies across the mean score, and a round one shows in the distances.
        across = gaps @ pull, scores @ pull / (pull @ pull)
        squares = (gaps * directions).sum(1) / d
        outward = ((scores * gaps).sum(1) + d) * (squares - 1) + 2 * squares
        points = torch.column_stack([gaps, across[0]])
        waves = _largest_wave(points, torch.column_stack([scores, across[1]]))
        return max(waves, _largest_t(outward[:, None])) < 4


def hidden_boundary(model: Model, theta: Tensor) -> Advice | None:
    """A density that ends just past the data, or keeps rising there, has an undeclared support."""
    domain = model.domain
    if model.no_score or domain.declared or domain.certain or model.support is not None:
        return None
    if (on_cpu := model.on_cpu()) is None:
        return None
    try:
        suspect = _ends_or_rises(on_cpu, theta)
    except INPUT_ERRORS as error:
        raise_if_out_of_memory(error)
        suspect = on_cpu.runs_at_its_rows(theta)
    text = "The model's density is not finite just beyond the data, or keeps rising there."
    advice = Advice("boundary", f"{text} {_DECLARE} If not, pass support='real'.")
    return advice if suspect else None


def unsound_rejection(model: Model, theta: Tensor, scores: Tensor, seed: int) -> Advice | None:
    """Whether a Stein test's rejection may come from the model alone, and not from the data.

    This needs no knowledge of the model's class: its own draws must satisfy Stein's identity, and
    the data must not stop where its density is still high.
    """
    if model.domain.certain:
        return None
    draws = OwnDraws.of(model, theta, derive(seed, "own draws"))
    if draws is not None:
        return _failure_of(draws)
    column = None if model.domain.declared else _cut_off_column(model, scores)
    if column is None:
        return None
    return Advice(
        "boundary",
        f"In x, {column_label(column, model.sample.columns)} stops abruptly where the model's "
        f"density is still high. {_DECLARE} If the model does reach further, pass support='real'.",
    )


def _failure_of(draws: OwnDraws) -> Advice | None:
    """If the draws break Stein's identity: the model is blamed only once an edge is ruled out."""
    points, scores = draws.model.points, draws.scores
    if not (draws.some_are_lost or _largest_wave(points, scores) > 5.5):
        return None
    opening = "The model's own draws fail the test too"
    if draws.some_are_lost or _inside_pvalue(points, scores) > 0.001 or draws.meet_a_jump():
        return Advice(
            "boundary",
            f"{opening}, because its density jumps, or ends at a boundary that it does not "
            f"declare. The Stein test needs a smooth density. {_DECLARE}",
        )
    # A boundary may also lie across the columns, or move with the context.
    is_unbounded = draws.model.domain.declared and draws.model.support is None
    if is_unbounded or draws.fill_an_interval() or draws.pass_with_an_affine_correction():
        return Advice(
            DISAGREEMENT,
            f"{opening}: its sampler and its score disagree, so at least one of them is wrong. The "
            "Stein test judges the score (the gradient of the log density), and not the sampler.",
        )
    return Advice(
        "boundary",
        f"{opening}. Either its sampler and its score disagree, or it ends at a boundary that it "
        f"does not declare. {_DECLARE} If it has no boundary, pass support='real'.",
    )


def _ends_or_rises(model: Model, theta: Tensor) -> bool:
    """Looks outward from the data's lowest corner, and from their highest."""
    x = model.points.detach()
    corners = torch.stack(x.aminmax(dim=0))
    outward = torch.stack([-x.std(0), x.std(0)])
    probes = torch.cat([corners + distance * outward for distance in (0, 0.5, 100)])
    context = None if model.context is None else torch.cat([model.context[:1]] * len(probes))
    if model.traits.has_density and not model.traits.inherits_density:
        edge, near, far = model.log_prob(theta, probes, context).detach().chunk(3)
        rises = (near > edge) & (far > near)
    else:
        scores = model.with_points(probes, context).scores(theta[None])[0]
        edge, near, far = (scores * outward.repeat(3, 1)).sum(1).chunk(3)  # the outward slopes
        rises = (edge > 0) & (near > 0) & (far > 0)
    return bool(((edge.isfinite() & ~near.isfinite()) | rises).any())


def _cut_off_column(model: Model, scores: Tensor) -> int | None:
    """A column at whose end many rows are missing, for which that may be the only fault."""
    points = model.points.detach()
    if model.n < 40:
        return None
    # The lowest values of −x are the highest of x.
    values, order = torch.cat([points, -points], 1).sort(0)
    slopes = torch.cat([scores, -scores], 1).gather(0, order)
    chance = _chance_of_no_row_beyond(values, slopes)
    cut_off = chance < 0.01 / model.dim
    if not cut_off.any():
        return None
    if len(model.initial):
        # The fit bends to the boundary, so it cannot be right inside, and the end must speak for
        # itself. The limit lets under 1% of wrong fits to a quartic's steep tail through.
        cliff = _log_odds_of_cliff(values)
        cut_off &= (cliff > 0) & (cliff - chance.log10() > 1.35 * math.log(model.n))
    else:
        most = 0.5 if model.n >= 200 else 0.33  # a small sample's tail thins less, and by chance
        cut_off &= (_thinning(values) < most) & (_inside_pvalue(points, scores) > 0.02)
    return int(cut_off.nonzero()[0]) % model.dim if cut_off.any() else None


def _chance_of_no_row_beyond(values: Tensor, slopes: Tensor) -> Tensor:
    """Of the model's mass below the (k + 1)th lowest value, a share r lies below the lowest.

    The chance that k rows all miss that share is (1 − r)ᵏ. r is about the ratio of the densities
    there, which the scores give; their noise is taken off.
    """
    count = min(30, len(values) // 5)
    gaps = values[: count + 1].diff(dim=0)
    slopes = slopes[: count + 1]
    rise = (gaps * (slopes[1:] + slopes[:-1]) / 2).sum(0)
    noise = gaps.norm(dim=0) * slopes.diff(dim=0).std(0) / math.sqrt(2)
    share = (-(rise + noise).clamp_min(0)).exp()
    return (1 - 0.7 * share) ** count


def _rows_at_end(n: int) -> int:
    return min(n // 8, math.isqrt(n))


def _thinning(values: Tensor) -> Tensor:
    """The range of the lowest j values over that of the lowest 4j: ¼ at a cliff, 0.6 in a tail."""
    count = _rows_at_end(len(values))
    return (values[count] - values[0]) / (values[4 * count] - values[0])


def _log_odds_of_cliff(values: Tensor) -> Tensor:
    """The log likelihood ratio of exponential gaps between the lowest values.

    At a cliff their means are equal. Where a density falls linearly to 0, the iᵗʰ has mean ∝ 1/√i.
    """
    count = 4 * _rows_at_end(len(values))
    gaps = values[: count + 1].diff(dim=0)
    rates = torch.arange(1, count + 1, device=gaps.device, dtype=gaps.dtype).sqrt()
    return count * (rates @ gaps / gaps.sum(0)).log() - rates.log().sum()


def _inside_pvalue(points: Tensor, scores: Tensor) -> float:
    """Of the identity for functions that vanish at each column's ends, as a boundary allows."""
    low, high = points.aminmax(dim=0)
    largest = 0.0
    for half_waves in range(1, 5):
        frequency = half_waves * math.pi / (high - low)
        angles = frequency * (points - low)
        largest = max(largest, _largest_t(scores * angles.sin() + frequency * angles.cos()))
    return 4 * points.shape[1] * math.erfc(largest / math.sqrt(2))


def _largest_wave(points: Tensor, scores: Tensor) -> float:
    """The worst failure of the identity among sines and cosines of each column."""
    spread = points.quantile(points.new_tensor([0.16, 0.84]), 0).diff(dim=0) / 2
    largest = 0.0
    for frequency in (0.0, 0.5, 1.0, 2.0, 4.0):  # per standard deviation
        for phase in (0.0, math.pi / 2) if frequency else (0.0,):
            angles = frequency * points / spread + phase
            terms = scores * angles.cos() - frequency / spread * angles.sin()
            largest = max(largest, _largest_t(terms))
    return largest


def _largest_t(terms: Tensor) -> float:
    return float((terms.sum(0).abs() / terms.norm(dim=0)).nan_to_num(0.0).max())


# --------------------------------------------------------------------------------------------------
# Groups of rows that the model's density parts by deep valleys.
#
# The rows are cut into more cells than there can be clusters. A cell's centre averages the noise
# away, so even in many columns the density along the lines between centres shows the valleys.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Clusters:
    """A point is in the cluster of the nearest cell."""

    in_local_units: Callable[[Tensor], Tensor]
    centres: Tensor  # (cells, d), in those units
    labels: Tensor  # (cells,), from 0

    def of(self, points: Tensor) -> Tensor:
        return self.labels[torch.cdist(self.in_local_units(points), self.centres).argmin(1)]


def find_clusters(model: Model, theta: Tensor, scores: Tensor | None) -> Clusters | None:
    """None if there is only one.

    It runs the model on about as many points as there are rows, 1,000 at most.
    A conditional model is asked at one row's context.
    """
    if model.discrete is not None:
        return None
    as_cut = _clusters(model, theta, scores)
    if as_cut is None or model.support is None or model.support.window is None:
        return as_cut
    # The cut in a circle parts a cluster that lies across it, and another cut may not.
    old, recut = model.support, model.with_points(model.points)
    new = recut.support = old.cut_between(old.constrain(model.points)[0])

    def from_old(points: Tensor) -> Tensor:
        return new.unconstrain(old.constrain(points)[0])

    recut.points = from_old(model.points)
    found = _clusters(recut, theta, None if scores is None else recut.scores(theta[None])[0])
    if found is not None and found.labels.max() >= as_cut.labels.max():
        return as_cut
    return found and replace(found, in_local_units=lambda u: found.in_local_units(from_old(u)))


def _clusters(model: Model, theta: Tensor, scores: Tensor | None) -> Clusters | None:
    rows = spaced(model.n, at_most=_MOST_ROWS)
    points = model.points[rows]
    in_local_units = _local_units(points, None if scores is None else scores[rows])
    z = in_local_units(points)
    cells = _k_means(z, min(_MOST_CELLS, max(4, math.isqrt(model.n // 3))))
    if len(cells) < 2:
        return None
    members = cells / cells.sum(1, keepdim=True)
    centres = members @ z
    distances = torch.cdist(z, centres)
    nearest = points[distances.argmin(0)]
    try:
        heights = _heights_on_lines(model, theta, members @ points, nearest)
    except INPUT_ERRORS as error:
        raise_if_out_of_memory(error)
        return None
    peaks = _peaks(heights, _bridged(z, cells, centres))
    is_used = distances.argmin(1).bincount(minlength=len(centres)) > 0
    found, labels = peaks[is_used].unique(return_inverse=True)
    return Clusters(in_local_units, centres[is_used], labels) if len(found) > 1 else None


def _local_units(points: Tensor, scores: Tensor | None) -> Callable[[Tensor], Tensor]:
    """The scores give the spread within a cluster, where the points' own would span them all."""
    n, d = points.shape
    mean = points.mean(0)
    spread = (points - mean).abs().mean(0)
    spread = torch.where(spread > 0, spread, 1.0)
    if scores is None or d == 1:
        return lambda x: (x - mean) / spread
    scores = (scores * spread).nan_to_num(0, 0, 0)
    lengths = scores.norm(dim=1, keepdim=True)
    scores = scores * (median(lengths, 0) / lengths).clamp_max(1).nan_to_num(1)  # for junk rows
    if d > min(_MOST_CORRELATED_COLUMNS, n / 4):
        scales = scores.norm(dim=0) / spread
        return lambda x: (x - mean) * scales
    values, vectors = torch.linalg.eigh(scores.T @ scores)
    mixing = vectors * values.clamp_min(0).sqrt() / spread[:, None]
    return lambda x: (x - mean) @ mixing


def _k_means(z: Tensor, count: int) -> Tensor:
    """(cells, n), with 1 where a row is in a cell. Half start far out, where a small cluster is."""
    seeds = thin(z, at_most=count // 2)
    distances = torch.cdist(z, seeds).amin(1)
    for _ in range(count - len(seeds)):
        seeds = torch.cat([seeds, z[distances.argmax(0, keepdim=True)]])
        distances = distances.minimum((z - seeds[-1]).norm(dim=1))
    numbers = torch.arange(count, device=z.device)[:, None]
    for _ in range(_ROUNDS):
        cells = (torch.cdist(z, seeds).argmin(1) == numbers).to(z)
        cells = cells[cells.any(1)]
        seeds = cells @ z / cells.sum(1, keepdim=True)
    return cells


def _heights_on_lines(model: Model, theta: Tensor, centres: Tensor, rows: Tensor) -> Tensor:
    """(k, k, 1 + stops): the log density on the way from cell i to j, less that at i.

    The way starts at the centre; or at the nearest of its `rows` if that is higher, as on a ring.
    """
    is_higher = _along(model, theta, centres, rows, 1).diff() > 0
    ends = torch.where(is_higher, rows, centres)
    count = len(ends)
    first, second = torch.triu_indices(count, count, 1, device=ends.device)
    along = _along(model, theta, ends[first], ends[second], _STOPS)
    heights = ends.new_zeros(count, count, 1 + _STOPS)
    heights[first, second] = along - along[:, :1]
    heights[second, first] = (along - along[:, -1:]).flip(1)
    return heights


def _along(model: Model, theta: Tensor, starts: Tensor, ends: Tensor, stops: int) -> Tensor:
    """(lines, 1 + stops): the log density up to a constant, or else the integral of the score."""
    steps = (ends - starts)[:, None] / stops
    by_density = model.traits.has_density and not model.traits.inherits_density
    places = torch.arange(stops + by_density, device=ends.device) + (0 if by_density else 0.5)
    points = (starts[:, None] + places[:, None] * steps).flatten(0, 1)
    context = model.context
    context = None if context is None else context[:1].expand(len(points), *context.shape[1:])
    on_lines = model.with_points(points, context)
    if by_density:
        with torch.no_grad():
            values = torch.cat([_log_density(on_lines, theta, r) for r in on_lines.row_batches(1)])
        return values.view(len(ends), -1).nan_to_num(-1e100, 1e100, -1e100)
    rises = (on_lines.scores(theta[None]).view(len(ends), stops, -1) * steps).sum(-1)
    return rises.nan_to_num(0, 0, 0) @ rises.new_ones(stops, 1 + stops).triu(1)


def _log_density(model: Model, theta: Tensor, rows: slice) -> Tensor:
    if model.domain.no_score is None:
        return model.log_density(theta[None], rows)[0]
    return model.log_prob(theta, model.points[rows], model.context_of(rows))


def _bridged(z: Tensor, cells: Tensor, centres: Tensor) -> Tensor:
    """(k, k): whether two cells' rows are about as dense midway as at their centres.

    On a thin, curved ridge they are, although the straight line leaves the ridge.
    """
    own = cells.argmax(0)
    lines = torch.cdist(centres, centres).square()[own]
    squares = torch.cdist(z, centres).square()
    along = (squares.gather(1, own[:, None]) - squares) / (2 * lines) + 0.5  # from 0 to 1
    near, midway = cells @ (along.abs() < 1 / 6).to(z), cells @ (along > 1 / 3).to(z)
    return midway + midway.T >= (near.minimum(near.T) / 2).clamp_min(_FEWEST_ROWS_IN_A_BRIDGE)


def _peaks(heights: Tensor, bridged: Tensor) -> Tensor:
    """The peak that each centre belongs to: a centre with a valley before every higher one."""
    rises = heights[..., -1]
    drops = -torch.where(bridged, rises.clamp_max(0), heights.amin(-1))
    for k in range(len(drops)):  # the least drop on any way, by Floyd and Warshall's method
        drops = drops.minimum(drops[:, k, None].maximum(drops[k] - rises[:, k, None]))
    is_earlier = torch.ones_like(rises).tril(-1).bool()
    is_higher = (rises > 0) | ((rises == 0) & is_earlier)
    is_peak = ~(is_higher & (drops < _VALLEY)).any(1)
    return torch.where(is_peak, drops, torch.inf).argmin(1)


def unseen_mode_weights(
    model: Model, theta: Tensor, scores: Tensor, remedy: str | None = None
) -> Advice | None:
    """For a test or a loss that has only the model's scores."""
    clusters = find_clusters(model, theta, scores)
    if clusters is None:
        return None
    labels = clusters.of(model.points)
    if (labels.bincount() >= _FEWEST_ROWS).sum() < 2:
        return None
    if remedy is None and model.traits.has_density:
        remedy = "Use criticize(model, x), which looks at the density's values too"
    remedy = remedy or "Use criticize with the model's Energy, or with sample= in its wrapper"
    return _unchecked(labels, "A score is the same whatever their weights", remedy)


def seldom_crossed(clusters: Tensor) -> Advice | None:
    """From the (n, 1 + count) clusters of each row and of its companions from a chain."""
    labels, visited = clusters[:, :1], clusters[:, 1:]
    sizes = labels[:, 0].bincount()
    counts = [((labels == c) != (visited == c)).sum() for c in range(len(sizes))]
    crossings = torch.stack(counts) / visited.shape[1]
    is_cut_off = crossings < _LEAST_MIXING * 2 * sizes * (1 - sizes / len(labels))
    if not (is_cut_off & (sizes >= _FEWEST_ROWS) & (sizes <= len(labels) - _FEWEST_ROWS)).any():
        return None
    reason = "The chains that stand in for a sampler seldom jumped between them"
    return _unchecked(labels[:, 0], reason, "Pass sample= to the model's wrapper")


def _unchecked(labels: Tensor, reason: str, remedy: str) -> Advice:
    sizes = [size for size in labels.bincount().sort(descending=True).values.tolist() if size]
    return Advice(
        MODE_WEIGHTS,
        f"The rows fall into {len(sizes)} clusters (of {', '.join(map(str, sizes))} rows) with "
        f"little of the model's density between them. {reason}, so those weights went unchecked, "
        f"and the model may have them far wrong. {remedy}.",
    )
