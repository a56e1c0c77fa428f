"""Each row's derivatives in θ, such as J = ∂s/∂θ, and finite-difference checks on them."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._runtime.errors import Advice, raise_if_out_of_memory, trial
from .._runtime.modules import full_precision, gradient, tracked
from .._runtime.seeds import generator
from .._runtime.workspace import length
from .model import Model

# From (b, p) values of θ, or (b, rows, p), and a slice of rows, to k values of shape (b, rows).
OfEachRow = Callable[[Tensor, slice], Sequence[Tensor]]
_CHECK_ROWS = 512
_ROWS_COMPARED = 7
_JUMP = (
    "The score seems to jump (a kink, as in Laplace or ReLU). This estimator or bootstrap uses the "
    "score's derivatives, which miss jumps, so the p-value may be wrong. Use the default "
    "bootstrap with maximum likelihood, or KSDTest on held-out rows."
)


def row_jacobians(model: Model, function: OfEachRow, thetas: Tensor, rows: slice, k: int) -> Tensor:
    """The derivatives in θ of each row's k values: (b, rows, k, p).

    With a copy of θ for each row they take k backward passes, however large p is. A model that
    cannot run so, or would take longer, gets one pass for each parameter.
    """
    if _copies_pay(model, thetas.shape[1], k):
        found = _by_copies(function, thetas, rows)
        if found is not None:
            return found
    thetas = tracked(thetas)
    pulled, probe = _pulled_back(torch.stack([*function(thetas, rows)], -1), thetas)
    return torch.stack([gradient(column, probe) for column in pulled.T], -1)


def bytes_per_jacobian(model: Model, size: int, k: int, copies: int) -> int:
    """For one row and `size` parameters, where autograd holds so many `copies` of a pass."""
    own = model.bytes_per_copy if _copies_pay(model, size, k) else 0
    return copies * (model.bytes_per_row + own) + 16 * k * size


def _copies_pay(model: Model, size: int, k: int) -> bool:
    """A pass is taken to cost what it holds. One for a parameter is of a higher order."""
    return (k + 2) * (model.bytes_per_row + model.bytes_per_copy) < 3 * size * model.bytes_per_row


def _by_copies(function: OfEachRow, thetas: Tensor, rows: slice) -> Tensor | None:
    """None if `vmap` fails, or a row has other derivatives alone than it has in a batch."""
    copies = tracked(thetas[:, None].expand(-1, length(rows), -1))
    try:
        found = torch.stack([gradient(values, copies) for values in function(copies, rows)], 2)
    except Exception as error:  # vmap fails in many ways
        raise_if_out_of_memory(error)
        return None
    few = found[:, :_ROWS_COMPARED]
    shared = tracked(thetas)
    together = torch.stack([*function(shared, slice(rows.start, rows.start + few.shape[1]))], -1)
    along = torch.arange(few[0, ..., 0].numel(), device=few.device).to(few).cos()
    along = along.view(few.shape[1:3]).expand_as(together)
    terms = (along[..., None] * few).flatten(1, 2)
    errors = (terms.sum(1) - gradient(together, shared, along)).norm(dim=1)
    sizes = terms.abs().sum(1).norm(dim=1)
    is_defined = together.isfinite().flatten(1).all(1)
    return found if ((errors <= 1e-5 * sizes) | ~is_defined).all() else None


def directional(
    model: Model, theta: Tensor, directions: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """s(θ_b) and J(θ_b)·direction_b, each of shape (b, rows, d)."""
    theta = tracked(theta)
    scores = model.score(theta, rows, create_graph=True)
    return scores.detach(), gradient(*_pulled_back(scores, theta), directions)


def _pulled_back(values: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Jᵀ·probe, and the probe. It is linear in that, so a second backward pass multiplies by J."""
    probe = tracked(torch.zeros_like(values))
    return gradient(values, theta, probe, create_graph=True), probe


def is_linear_over(model: Model, theta: Tensor, moves: Tensor) -> bool:
    """Whether s(θ + move) = s(θ) + J·move at every row, for each of the (b, p) moves."""
    thetas = theta.expand_as(moves)
    tolerance = 1e-10 if model.dtype == torch.float64 else 1e-5
    with trial(RuntimeError, AssertionError):  # it has no J, or refuses such a θ
        for rows in model.row_batches(len(moves), order=3):
            scores, changes = directional(model, thetas, moves, rows)
            errors = model.scores(thetas + moves, rows) - scores - changes
            sizes = (scores.abs() + changes.abs()).amax((0, 1))
            if not (errors.abs() <= tolerance * sizes).all():
                return False
        return True
    return False


class Jacobian:
    """J at one θ, as p fields of shape (n, d). It keeps a window of as many rows as fit.

    One that is `lasting` may claim the workspace's cache for all the rows.
    """

    def __init__(self, model: Model, theta: Tensor, *, lasting: bool = True) -> None:
        self.model = model
        self.theta = theta
        self.size = len(theta)
        row_bytes = 8 * self.size * model.dim
        fits = lasting and model.workspace.reserve(row_bytes * model.n)
        self._passes = model.workspace.slices_per_pass(model.n, row_bytes)
        self._height = model.n if fits else length(self._passes[-1])
        self._start = 0
        self._window = theta.new_empty(self.size, 0, model.dim)

    def block(self, parameters: slice, rows: slice) -> Tensor:
        """(parameters, rows, d)."""
        if length(rows) > self._height:
            return self._compute(parameters, rows)
        if not self._start <= rows.start <= rows.stop <= self._start + self._window.shape[1]:
            self._start = min(rows.start, self.model.n - self._height)
            window = slice(self._start, self._start + self._height)
            self._window = self._compute(slice(0, self.size), window)
        return self._window[parameters, rows.start - self._start : rows.stop - self._start]

    def _compute(self, parameters: slice, rows: slice) -> Tensor:
        model = self.model
        block = self.theta.new_empty(length(parameters), length(rows), model.dim)

        def scores(thetas: Tensor, rows: slice) -> Sequence[Tensor]:
            return model.score(thetas, rows, create_graph=True).unbind(-1)

        row_bytes = bytes_per_jacobian(model, self.size, model.dim, copies=4)
        for part in model.workspace.slices_per_pass(length(rows), row_bytes):
            shifted = slice(rows.start + part.start, rows.start + part.stop)
            found = row_jacobians(model, scores, self.theta[None], shifted, model.dim)[0]
            block[:, part] = found[..., parameters].permute(2, 0, 1)
        return block

    def times(self, directions: Tensor, rows: slice) -> Tensor:
        """J·direction for (b, p) directions: (b, rows, d)."""
        passes = self.model.workspace.slices_per_pass(self.size, 8 * length(rows) * self.model.dim)
        parts = [directions[:, part] @ self.block(part, rows).flatten(1) for part in passes]
        return sum(parts[1:], parts[0]).unflatten(1, (-1, self.model.dim))

    def contract(self, fields: Tensor) -> Tensor:
        """Σᵢ Jᵢᵀ·fieldᵢ for (b, n, d) fields: (b, p)."""
        total = fields.new_zeros(len(fields), self.size)
        for rows, block in self.row_blocks():
            total += fields[:, rows].flatten(1) @ block.flatten(1).T
        return total

    def row_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in self._passes:
            yield rows, self.block(slice(0, self.size), rows)


class _NoDerivativeError(ValueError):
    """Autograd cannot give the score's derivative in θ."""


def check_derivatives(model: Model, theta: Tensor) -> None:
    """Refuse a J that is wrong, and warn of a score that jumps."""
    if _jumps_in_theta(model, theta):
        model.workspace.advise(Advice("jumps", _JUMP))


def has_sound_derivatives(model: Model, theta: Tensor) -> bool:
    """Whether `check_derivatives` would pass in silence."""
    try:
        return not _jumps_in_theta(model, theta)
    except _NoDerivativeError:
        return False


@full_precision()
def _jumps_in_theta(model: Model, theta: Tensor) -> bool:
    """Compare autograd's J with central differences along a random direction.

    A tiny step finds a backward pass that is cut or wrong. A step the size of the estimation
    error finds a score that jumps, which autograd cannot see.
    """
    if model.traits.exact_derivatives:
        return False
    rows = _check_rows(model, 4)
    spread = model.points.std(0)
    try:
        direction = _random_direction(model, theta, rows, spread)
        scores, slope = directional(model, theta[None], direction[None], rows)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise _no_derivative(f"autograd raised: {error}") from error
    wide = model.dtype == torch.float64
    steps = theta.new_tensor([1e-5 if wide else 3e-3, 0.05])
    shifts = steps[:, None] * direction
    ahead, behind = model.scores(theta + torch.cat([shifts, -shifts]), rows).chunk(2)
    differences = (ahead - behind) / (2 * steps[:, None, None])
    small, large = ((differences - slope) * spread).norm(dim=-1)
    size = (slope[0] * spread).norm(dim=-1).square().mean().sqrt()
    size = size + 1e-2 * (scores[0] * spread).norm(dim=-1).median()
    if not small.nanquantile(0.75) <= (1e-3 if wide else 5e-2) * size:
        raise _no_derivative("it disagrees with finite differences")
    return bool(large.nan_to_num(0.0).square().mean().sqrt() > 0.5 * size)


def warn_of_jumps_in_x(model: Model, thetas: Tensor) -> None:
    """Across a jump the second difference is as large as the first; elsewhere it is far less."""
    rows = _check_rows(model, len(thetas))
    step = 0.02 * model.points.std(0)
    low, high = model.points.aminmax(dim=0)  # beyond them the model may not be defined
    middles = model.points[rows].clamp(low + 1.01 * step, high - 1.01 * step)
    places = [middles + side * step for side in (-1, 0, 1)]
    behind, at, ahead = (model.score(thetas, rows, at=place) * step for place in places)
    first = (ahead - behind).flatten(1).norm(dim=1)
    second = (ahead + behind - 2 * at).flatten(1).norm(dim=1)
    if (second > 0.5 * first + 1e-6 * at.flatten(1).norm(dim=1)).any():
        model.workspace.advise(Advice("jumps", _JUMP))


def _check_rows(model: Model, size: int) -> slice:
    return slice(0, min(model.row_batches(size, order=2)[0].stop, _CHECK_ROWS))


def _random_direction(model: Model, theta: Tensor, rows: slice, spread: Tensor) -> Tensor:
    """A unit direction that moves the standardised score by about as much in each parameter."""
    source = generator(0)
    noise = torch.randn(len(theta), generator=source, dtype=theta.dtype, device="cpu")
    variable = tracked(theta[None])
    scores = model.score(variable, rows, create_graph=True) * spread
    probes = torch.randn(4, *scores.shape, generator=source, dtype=theta.dtype, device="cpu")
    pulled = torch.cat([gradient(scores, variable, probe.to(theta.device)) for probe in probes])
    sensitivity = (pulled.square().mean(0) / length(rows)).sqrt()
    # Where autograd sees no effect, the parameter may be the location of a kink.
    largest = torch.maximum(theta.abs().clamp_min(1.0), spread.mean())
    scale = torch.where(sensitivity > 0, torch.minimum(1 / sensitivity, largest), spread.mean())
    noise = noise.to(theta.device)
    return scale * (noise.sign() + noise / 2) / (2 * len(theta)) ** 0.5


def _no_derivative(reason: str) -> ValueError:
    return _NoDerivativeError(
        f"The derivative of this model's score in θ cannot be trusted: {reason}. A layer may be "
        "once_differentiable (zuko's SOSPF, UNAF and CNF are) or use detach(). Use KSDTest on "
        "held-out rows, or bootstrap='recentered' with maximum likelihood or your own fit."
    )
