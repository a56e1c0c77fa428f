"""The form for a radial kernel whose matrix has low rank."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.tensors import diagonal, identity, pivoted_cholesky
from .._runtime.workspace import Workspace, length
from ..kernels._base import Curvature, Radial
from ..kernels._radial import decay
from .features import Embedded, Embedding, LinearTerm
from .terms import ALL, KernelTerm, LazyField, Load, Locations, Sums, score_field

_PAIR = 300  # building one entry of the n×n matrices
_SEARCH = 1e8  # the fixed cost of a search for pivots
_FLOAT64_ON_A_GPU = 32  # times as slow as float32, on most of them; on a CPU it is 2
_SEARCH_ON_A_GPU = 30  # times the CPU's, as it takes many small steps and waits for each
_WORTHWHILE = 0.8  # low rank must cost at most this share of visiting every pair
_MOST_PIVOTS = 3000
_FEWEST_PIVOTS = 8  # times d²; with less room than this, a search would not succeed
_MOST_CONTEXT_COLUMNS = 8
TOLERANCE = 1e-12  # the squared distance from the span, for k(z,·) and for each ∂k(z,·)
_SMALLEST_PIVOT = 2e-14  # below this a pivot is rounding error
_FEW_NEIGHBOURS = 2.0  # Σⱼ kᵢⱼ over the other rows
_FEWEST_CANDIDATES = 48
_MOST_CANDIDATES = 1536
_MOST_ROUNDS = 60


# --------------------------------------------------------------------------------------------------
# A few elements of the kernel's space that span k(z,·) and ∇k(z,·), and what they save.
#
# The constants only choose between ways that agree, so an error in them costs time and nothing
# else.
#
# The Stein core needs the kernel's gradient as well as its value, so both may be pivots, and both
# are checked at every row. Rows that the pivots do not span are left *loose*: their pairs are
# summed exactly. A row with few neighbours is always loose. That is cheaper than giving it pivots,
# and its own ⟨ηᵢ,ηᵢ⟩, which a far outlier makes huge, never has to cancel.
# --------------------------------------------------------------------------------------------------


class Costs:
    """Of low rank, which is always float64, against a term that visits every pair in its dtype."""

    def __init__(self, exact: KernelTerm, load: Load) -> None:
        self.n = n = exact.n
        self.dim = dim = exact.dim
        workspace = exact.workspace
        self.entry = 100 * (1 + dim)  # building one element and its gradient at one row
        self.product = 2 * load.fields * (dim if load.multiplied else 2 * dim)
        pair: float = _PAIR + 2 * load.fields * (1 if load.multiplied else dim + 3)
        on_cpu = workspace.device.type == "cpu"
        if exact.dtype != torch.float64:
            pair /= 2 if on_cpu else _FLOAT64_ON_A_GPU
        self.search = _SEARCH * (1 if on_cpu else _SEARCH_ON_A_GPU)
        self.limit = _WORTHWHILE * n * n / 2 * pair
        # The Gram matrix of twice as many candidates must fit in half of the budget.
        self.room = min(_MOST_PIVOTS, math.isqrt(workspace.max_memory // 64))
        self.most_columns = 4 * self.room
        if n > workspace.max_exact_rows:  # the alternative is a refusal, so any real saving will do
            self.limit = math.inf
            self.most_columns = min(self.most_columns, n // 3)
        ranks = range(1, self.room + 1)
        self.most_pivots = bisect.bisect(ranks, False, key=lambda rank: not self.pays(rank, 0))

    def pays(self, rank: int, loose: int) -> bool:
        """Whether this many pivots and loose rows are cheaper than visiting every pair."""
        columns = rank + loose * (1 + self.dim)
        total = self.search + 2 * self._round(rank) + self._evaluation(columns)
        return rank <= self.room and columns <= self.most_columns and total <= self.limit

    def may_pay(self, rank: int, loose: int, accepted: float) -> bool:
        """The same for a search under way, which has far to go if it accepts most candidates."""
        growth = 1 if self.limit == math.inf else 1 + 1.5 * accepted
        return self.pays(round(rank * growth), loose)

    def worth_another_round(self, rank: int, missed: int) -> bool:
        """Whether to seek pivots for these rows. That would save about half of their cost."""
        saving = self._evaluation(missed * (1 + self.dim)) / 2
        return saving > self._round(rank) + self.search / 4

    def _round(self, rank: int) -> float:
        """Choosing the pivots, and checking every row."""
        return 6 * rank**3 + self.n * rank * (self.entry + (1 + self.dim) * rank)

    def _evaluation(self, columns: int) -> float:
        return self.n * columns * (self.entry + self.product)


class Elements(NamedTuple):
    """m elements α·k(z,·) + u·∇k(z,·), each at a row of the sample."""

    rows: Tensor  # (m,)
    weights: Tensor  # (m, 1 + d): α, then u

    def take(self, index: Tensor | slice) -> "Elements":
        return Elements(self.rows[index], self.weights[index])

    def join(self, other: "Elements") -> "Elements":
        rows = torch.cat([self.rows, other.rows])
        return Elements(rows, torch.cat([self.weights, other.weights]))


class Span(NamedTuple):
    space: "Space"
    pivots: Elements
    factor: Tensor  # L, with LLᵀ the pivots' Gram matrix
    loose: Tensor  # the numbers of the loose rows, in order


@dataclass(eq=False)
class Space:
    """The kernel's space of functions, seen at the rows of one sample."""

    curvature: Callable[[Tensor], Curvature]
    z: Tensor  # (n, d), in the kernel's frame
    context: Tensor | None
    workspace: Workspace

    def __post_init__(self) -> None:
        self.n, self.dim = self.z.shape
        at_zero = self.curvature(self.z.new_zeros(1))
        self.squared_norms = torch.cat([at_zero.value, at_zero.slope.expand(self.dim)])

    def elements_at(self, rows: Tensor) -> Elements:
        """k(z,·) and its d derivatives, for each row in turn."""
        kinds = identity(1 + self.dim, self.z)
        return Elements(rows[:, None].expand(-1, len(kinds)).flatten(), kinds.repeat(len(rows), 1))

    def evaluate(self, elements: Elements, rows: Tensor | slice) -> Tensor:
        """Each element ψ and its gradient at some rows, of shape (rows, 1 + d, m).

        With r the row less the element's point, ψ = αk + g·u·r and ∇ψ = gu − (αg + b·u·r)·r.
        """
        alpha, *direction = elements.weights.T.contiguous()
        gaps = self._gaps(self.z, rows, elements.rows)
        value, slope, bend = self._curvature(gaps, rows, elements.rows)
        along = _dot(gaps, direction)
        out = value.new_empty(len(value), 1 + self.dim, len(alpha))
        function, *gradient = out.unbind(1)
        torch.mul(value, alpha, out=function).addcmul_(slope, along)
        # For the Gaussian kernel k, g and b are one tensor.
        radial = function if bend is value else (slope * alpha).addcmul_(bend, along)
        for derivative, gap, u in zip(gradient, gaps, direction, strict=True):
            torch.mul(slope, u, out=derivative).addcmul_(radial, gap, value=-1)
        return out

    def values(self, rows: Tensor, columns: Tensor) -> Tensor:
        """A block of k."""
        return self._curvature(self._gaps(self.z, rows, columns), rows, columns).value

    def gram(self, elements: Elements) -> Tensor:
        """The lower triangle of the elements' inner products."""
        size = len(elements.rows)
        gram = self.z.new_zeros(size, size)
        for part in self.workspace.slices_in_cache(size, self.bytes_per_row(size)):
            rows, weights = elements.take(part)
            evaluated = self.evaluate(elements.take(slice(0, part.stop)), rows)
            gram[part, : part.stop] = (weights[:, None] @ evaluated)[:, 0]
        return gram

    def bytes_per_row(self, elements: int) -> int:
        """What `evaluate` holds."""
        context_columns = 0 if self.context is None else self.context.shape[1]
        return 8 * (2 * self.dim + context_columns + 8) * max(elements, 1)

    def _curvature(self, gaps: list[Tensor], rows: Tensor | slice, columns: Tensor) -> Curvature:
        parts = self.curvature(_dot(gaps, gaps))
        if self.context is None:
            return parts
        context_gaps = self._gaps(self.context, rows, columns)
        factor = decay(-0.5 * _dot(context_gaps, context_gaps))
        return Curvature(*(part * factor for part in parts))

    @staticmethod
    def _gaps(points: Tensor, rows: Tensor | slice, columns: Tensor) -> list[Tensor]:
        """Differences along each axis. Distances from dot products would lose too many digits."""
        pairs = zip(points[rows].T, points[columns].T.contiguous(), strict=True)
        return [left[:, None] - right for left, right in pairs]


def _dot(left: list[Tensor], right: list[Tensor]) -> Tensor:
    total = left[0] * right[0]
    for one, other in zip(left[1:], right[1:], strict=True):
        total.addcmul_(one, other)
    return total


def cheaper_span(exact: KernelTerm, part: Radial, locations: Locations, load: Load) -> Span | None:
    """Pivots that can stand in for `exact`, where they meet the tolerance at less cost."""
    costs = Costs(exact, load)
    if part.curvature is None or costs.most_pivots < _FEWEST_PIVOTS * exact.dim**2:
        return None
    if locations.context is not None and locations.context.shape[1] > _MOST_CONTEXT_COLUMNS:
        return None
    z = exact.frame.points(locations.points)
    return find_span(Space(part.curvature, z, locations.context, exact.workspace), costs)


def find_span(space: Space, costs: Costs) -> Span | None:
    """Pivots and loose rows that meet `TOLERANCE`, or None if they would not pay.

    It is a pivoted Cholesky factorisation (Harbrecht, Peters and Schneider, 2012) on a growing
    set of candidates. Each round adds some rows that are not yet spanned, and chooses the pivots
    afresh. The last round has checked every row against the pivots that it returns.
    """
    scattered = _scattered(space.n, space.z.device)
    trial = costs.most_pivots * 2 // 5
    if all(_full_rank(space, scattered[:size]) for size in (96, 384, trial) if size <= trial):
        return None
    order = _tails_first(space, scattered)
    span = Span(space, space.elements_at(order[:0]), space.z.new_zeros(0, 0), order[:0])
    missed = order[: _candidate_rows(space, span)]
    checked_all = False
    accepted = 0.0  # the share of the last round's new candidates by which the rank grew
    for _ in range(_MOST_ROUNDS):
        lonely = _lonely(space, missed, scattered)
        span = span._replace(loose=torch.cat([span.loose, missed[lonely]]))
        missed = missed[~lonely]
        rank = len(span.factor)
        if checked_all and not costs.worth_another_round(rank, len(missed)):
            loose = torch.cat([span.loose, missed]).sort().values
            return span._replace(loose=loose) if costs.pays(rank, len(loose)) else None
        if not costs.may_pay(rank, len(span.loose), accepted):
            return None
        if len(missed):
            fresh = space.elements_at(missed)
            candidates = span.pivots.join(fresh)
            chosen, factor = pivoted_cholesky(space.gram(candidates), _SMALLEST_PIVOT)
            span = Span(space, candidates.take(chosen), factor, span.loose)
            accepted = (len(factor) - rank) / len(fresh.rows)
        if not costs.pays(len(span.factor), len(span.loose)):
            return None
        missed, checked_all = _not_spanned(space, span, order)
    return None


def _scattered(n: int, device: torch.device) -> Tensor:
    """0, …, n − 1 in an order whose every beginning is spread evenly, even over sorted data."""
    step = round(0.618 * n)
    while math.gcd(step, n) != 1:
        step += 1
    return torch.arange(n, device=device) * step % n


def _tails_first(space: Space, scattered: Tensor) -> Tensor:
    """The rows, with the k-th farthest from the centre about 1/k as likely to come early.

    The pivots must cover the data's whole range, and not only where most rows are. In this order
    they do so in fewer rounds, and a round that fails finds out soon.
    """
    distances = space.z.square().sum(1)
    if space.context is not None:
        distances += space.context.square().sum(1)
    places = torch.arange(1, space.n + 1, device=scattered.device)
    return distances.argsort(descending=True)[(places * (scattered + 1)).argsort()]


def _full_rank(space: Space, rows: Tensor) -> bool:
    """Whether almost all of these rows are independent. Then all n need many more pivots."""
    gram = space.values(rows, rows)
    diagonal(gram).add_(TOLERANCE)
    factor, failed = torch.linalg.cholesky_ex(gram)
    independent = (diagonal(factor).square() > 100 * TOLERANCE).sum()
    return bool((failed != 0) | ~factor.isfinite().all() | (independent > 0.9 * len(rows)))


def _candidate_rows(space: Space, span: Span) -> int:
    """How many rows a round adds: enough to double the rank."""
    elements = min(max(len(span.factor), _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    return max(elements // (1 + space.dim), len(span.loose) // 4, 16)


def _lonely(space: Space, rows: Tensor, order: Tensor) -> Tensor:
    """Which of these rows have few neighbours. A row drops out as soon as it has enough."""
    mass = space.z.new_full((len(rows),), -1.0)  # a row will meet itself
    waiting = torch.arange(len(rows), device=rows.device)
    start = 0
    while len(waiting) and start < space.n:
        room = space.workspace.tile_bytes // space.bytes_per_row(len(waiting))
        stop = start + max(1, min(room, 1024 + 4 * start))
        mass[waiting] += space.values(rows[waiting], order[start:stop]).sum(1)
        waiting = waiting[mass[waiting] < _FEW_NEIGHBOURS]
        start = stop
    return mass < _FEW_NEIGHBOURS


def _not_spanned(space: Space, span: Span, order: Tensor) -> tuple[Tensor, bool]:
    """Rows that miss the tolerance, up to a round's worth, and whether there are no others."""
    wanted = _candidate_rows(space, span)
    order = order[~torch.isin(order, span.loose)]
    room = space.workspace.tile_bytes // space.bytes_per_row(len(span.factor))
    missed = order[:0]
    start = 0
    while start < len(order):
        rows = order[start : start + max(1, min(room, 256 + start))]
        evaluated = space.evaluate(span.pivots, rows).flatten(0, 1)
        features = torch.linalg.solve_triangular(span.factor, evaluated.T, upper=False).T
        spanned = torch.linalg.vector_norm(features, dim=1).square().view(len(rows), -1)
        close = ((space.squared_norms - spanned).abs() <= TOLERANCE).all(1)
        missed = torch.cat([missed, rows[~close]])
        start += len(rows)
        if len(missed) > wanted:
            return missed[:wanted], False
    return missed, True


# --------------------------------------------------------------------------------------------------
# The form for a radial kernel whose matrix has low rank: a Nyström approximation, to rounding.
#
# Let ψ be the pivots above, LLᵀ their Gram matrix, and Eψ = Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) the
# inner product of Σᵢ ηᵢ with ψ. Over the rows that the pivots span,
#
#     Σᵢⱼ ⟨ηᵢ,ηⱼ⟩ = |L⁻¹E|²,
#
# where each ⟨ηᵢ,ηⱼ⟩ is off by at most TOLERANCE·(|Yᵢ| + √d·|vᵢ|)(|Yⱼ| + √d·|vⱼ|).
#
# A loose row's ηᵢ is a combination of its own k(zᵢ,·) and ∇k(zᵢ,·). These follow the pivots as
# further columns of E, so its pairs come from the same products, with no error.
# --------------------------------------------------------------------------------------------------


class LowRankTerm(LinearTerm):
    """Works in float64 whatever the data's dtype, since L⁻¹ magnifies rounding errors."""

    def __init__(self, exact: KernelTerm, locations: Locations, span: Span) -> None:
        super().__init__(exact.frame, locations, torch.float64, exact.workspace)
        self.exact = exact
        self.locations = locations
        self.space = space = span.space
        self.factor = span.factor
        self.rank = len(span.factor)
        self.loose = span.loose
        self._loose_list = span.loose.tolist()
        self.elements = span.pivots.join(space.elements_at(span.loose))
        self.width = len(self.elements.rows)
        self.features_per_row = space.bytes_per_row(self.width) // 24
        self.own_trace = space.squared_norms[1:].sum()

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        """The fields (ε·scores, ε) need only one product for each tile."""
        fields = Embedding(self, len(multipliers)).fields
        spanned_own = self.z.new_zeros(len(multipliers))
        for rows in self.tiles(len(multipliers)):
            basis = self.basis_at(rows)
            s = self.local(scores[rows])
            signs = multipliers[:, rows].double()
            embedded = torch.addcmul(basis[:, 1:], s.T[..., None], basis[:, :1])
            fields.products.flatten(1).addmm_(signs, embedded.flatten(1))
            own = s.square().sum(0) + self.own_trace
            spanned_own += signs.square() @ (own * self.spanned[rows])
            self.workspace.progress.reach(rows.stop / self.n)
        fields.loose_v.copy_(multipliers[:, self.loose])
        fields.loose_y.copy_(fields.loose_v[:, None] * self.local(scores[self.loose]))
        return [self.pair_sums(fields, spanned_own)]

    def local_image(self, fields: Embedded, rows: slice, loose_own: bool) -> tuple[Tensor, Tensor]:
        whitened = self.whiten(fields.products)
        on_pivots = torch.linalg.solve_triangular(
            self.factor, whitened.flatten(0, 1), upper=False, left=False
        )
        # The fields' sums as combinations of the columns' elements, of shape (b, d, width).
        weights = torch.cat([on_pivots.view_as(whitened), self.loose_weights(fields)], -1)
        values, divergence = [], []
        for basis in map(self.basis_at, self.tiles(len(weights) * (self.dim + 1), rows)):
            values.append(weights @ basis[:, 0].T)
            divergence.append(weights.flatten(1) @ basis[:, 1:].flatten(1).T)
        image = torch.cat(values, -1), torch.cat(divergence, -1)
        # What reaches a loose row from the spanned rows, and the other half from the loose ones.
        which, places = self.loose_in(rows)
        loose = fields.products[..., self.rank :].unflatten(-1, (len(self.loose), 1 + self.dim))
        image[0][..., places] += loose[:, :, which, 0]
        image[1][:, places] += loose[:, :, which, 1:].diagonal(dim1=1, dim2=3).sum(-1)
        if loose_own:
            image[0][..., places] += fields.loose_y[..., which]
            image[1][:, places] += self.own_trace * fields.loose_v[:, which]
        return image

    def coordinate_sums(self, scores: Tensor) -> Sums:
        fields = self.embed(score_field(scores), 1).fields
        left, right = (self._named_axes(part[0]) for part in self.factors(fields))
        own = self._named_axes(self.local(scores)).square() + self.own_trace / self.dim
        return self.weighted((left * right).sum(1) - own @ self.spanned, own.sum(1))

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        if at is not self.locations:  # the pivots are known to span only the sample's own rows
            return self.exact.witness(at, field, size)
        fields = self.embed(field, size).fields
        values, _ = self.local_image(fields, slice(0, self.n), loose_own=True)
        return self.frame.pull(values).mT

    def basis_at(self, rows: slice) -> Tensor:
        """Each column's element and its gradient, of shape (rows, 1 + d, width)."""
        basis = self.space.evaluate(self.elements, rows)
        which, places = self.loose_in(rows)
        if length(which):
            basis[places] *= self._meetings(self.loose[which])
        return basis

    def add_products(self, products: Tensor, basis: Tensor, y: Tensor, v: Tensor) -> None:
        products.flatten(0, 1).addmm_(y.flatten(0, 1), basis[:, 0])
        products.flatten(1).addmm_(v, basis[:, 1:].flatten(1))

    def basis_sums(
        self, tile: BlockTile, y: Tensor, v: Tensor, features: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        basis = self.space.evaluate(self.elements, tile.rows.flatten())
        if len(self.loose):
            basis *= self._meetings(tile.rows.flatten())
        basis = basis.unflatten(0, tile.rows.shape)
        values = basis[:, :, 0]
        gradients = (v[:, None] @ basis[:, :, 1:].flatten(2)).view(len(v), self.dim, -1)
        return y @ values + gradients[:, coordinates], (features @ values)[:, None]

    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        whitened = self.whiten(fields.products)
        left = torch.cat([whitened, 2 * self.loose_weights(fields, coordinates)], -1)
        return left, torch.cat([whitened, fields.products[..., self.rank :]], -1)

    def whiten(self, products: Tensor) -> Tensor:
        """L⁻¹E, of shape (b, d, rank)."""
        products = products[..., : self.rank]
        solved = torch.linalg.solve_triangular(self.factor, products.flatten(0, 1).T, upper=False)
        return solved.T.reshape(products.shape)

    def loose_weights(self, fields: Embedded, coordinates: slice = ALL) -> Tensor:
        """Component c of a loose row's η is Y_c·k(z,·) + v·∂_c k(z,·)."""
        directions = identity(self.dim, fields.loose_v)[coordinates, None]
        on_gradient = fields.loose_v[:, None, :, None] * directions
        return torch.cat([fields.loose_y[..., None], on_gradient], -1).flatten(2)

    def _meetings(self, rows: Tensor) -> Tensor:
        """The weight of each column at each of some rows, of shape (rows, 1, width).

        A loose row meets neither the pivots nor itself. It meets the other loose rows at half
        weight, since every pair in the loose columns is counted twice.
        """
        weights = self.z.new_zeros(len(rows), 1, self.width)
        weights[:, 0, self.rank :] = 0.5 * (self.elements.rows[self.rank :] != rows[:, None])
        return weights.clamp_min_(self.spanned[rows, None, None])
