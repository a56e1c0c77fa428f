"""The method by plain double loops, sharing no code with the package."""

import itertools
import math

import torch
from torch.autograd.functional import hessian, jacobian


def gaussian(length):
    return lambda a, b: torch.exp(-((a - b) ** 2).sum() / (2 * length**2))


def imq(length):
    return lambda a, b: (1 + ((a - b) ** 2).sum() / (2 * length**2)) ** -0.5


def matern(length, nu):
    def kernel(a, b):
        squared = 2 * nu * ((a - b) ** 2).sum() / length**2
        if squared == 0:  # the series, as the root has no derivative here
            return 1 - squared / (2 if nu == 1.5 else 6)
        r = squared.sqrt()
        return (1 + r + (r * r / 3 if nu == 2.5 else 0)) * torch.exp(-r)

    return kernel


class Loops:
    """⟨ηᵢ,ηⱼ⟩ pair by pair, with the kernel's derivatives by autograd."""

    def __init__(self, kernel, x, weight=lambda i, j: 1.0):
        self.x, (self.n, self.d), self.parts = x, x.shape, {}
        for i, j in itertools.product(range(self.n), repeat=2):
            first, second = jacobian(kernel, (x[i], x[j]))
            mixed = hessian(kernel, (x[i], x[j]))[0][1].trace()
            self.parts[i, j] = [
                weight(i, j) * p for p in (kernel(x[i], x[j]), first, second, mixed)
            ]

    def inner(self, y, v, i, j):
        k, first, second, mixed = self.parts[i, j]
        return k * y[i] @ y[j] + v[j] * y[i] @ second + v[i] * y[j] @ first + v[i] * v[j] * mixed

    def core(self, scores):
        ones, rows = [1.0] * self.n, range(self.n)
        return torch.stack(
            [torch.stack([self.inner(scores, ones, i, j) for j in rows]) for i in rows]
        )

    def q(self, y, v, form):
        return pair_sum(lambda i, j: self.inner(y, v, i, j), self.n, form)


def pair_sum(term, n, form="u"):
    pairs = [(i, j) for i in range(n) for j in range(n) if form == "v" or i != j]
    return sum(term(i, j) for i, j in pairs) / (n if form == "v" else n - 1)


def centered(h):
    return h - h.mean(0) - h.mean(1)[:, None] + h.mean()


def general_replicate(scheme, core, theta, refit, rows, form="u"):
    """For `core(θ)`, an (n, n) matrix, and the resample `rows` with its estimate `refit`."""
    n, change = len(rows), refit - theta
    w = rows.bincount(minlength=n).double()
    if scheme == "wild":
        h = core(theta)
        return pair_sum(lambda i, j: (w[i] - 1) * (w[j] - 1) * h[i, j], n, form)

    def along(at, order):
        """The derivative of the core in the direction of the change."""
        inner = core if order == 1 else lambda point: along(point, 1)
        return torch.autograd.functional.jvp(inner, at, change, create_graph=True)[1]

    slope = along(theta, 1)
    if scheme == "taylor":
        h, bend = centered(core(theta)), along(theta, 2)
        return pair_sum(
            lambda i, j: (
                (w[i] - 1) * (w[j] - 1) * h[i, j] + (w[i] * w[j] - 1) * slope[i, j] + bend[i, j] / 2
            ),
            n,
            form,
        )
    h = centered(core(refit))
    naive = pair_sum(lambda a, b: h[rows[a], rows[b]], n, form)
    if scheme == "naive":
        return naive
    moved = along(refit, 1)
    return naive + pair_sum(lambda a, b: moved[rows[a], rows[b]] - slope[a, b], n, form)


def gaussian_fit(x):
    gaps = x - x.mean(0)
    return torch.cat([x.mean(0), (gaps.T @ gaps / len(x)).flatten()])


def gaussian_scores(theta, x):
    d = x.shape[1]
    covariance = theta[d:].reshape(d, d)
    return -(x - theta[:d]) @ torch.linalg.inv((covariance + covariance.T) / 2)


def gaussian_replicate(scheme, loops, rows, form):
    """One replicate for the Gaussian family; `rows=None` gives the statistic."""
    x, n, theta = loops.x, loops.n, gaussian_fit(loops.x)
    scores, ones = gaussian_scores(theta, x), torch.ones(n, dtype=x.dtype)
    v = ones if rows is None else rows.bincount(minlength=n) - ones
    slopes = jacobian(lambda at: gaussian_scores(at, x), theta)
    if scheme == "projected" and isinstance(loops, ColumnLoops):
        return loops.projected(v[:, None] * scores, v, slopes)
    if scheme == "projected":
        gram = sum(loops.parts[i, j][0] * slopes[i].T @ slopes[j] for i, j in loops.parts) / n**2
        pull = sum(
            v[i] * slopes[j].T @ (loops.parts[i, j][0] * scores[i] + loops.parts[i, j][1])
            for i, j in loops.parts
        )
        beta = torch.linalg.pinv(gram, rtol=1e-12) @ pull / n**2
        return loops.q(v[:, None] * scores - slopes @ beta, v, "v")
    if rows is None:
        return loops.q(scores, ones, form)
    if scheme == "recentered":
        return loops.q(
            (v + 1)[:, None] * gaussian_scores(gaussian_fit(x[rows]), x) - scores, v, form
        )
    if scheme == "influence":
        gaps = x - x.mean(0)
        phi = [torch.cat([g, torch.outer(g, g).flatten() - theta[loops.d :]]) for g in gaps]
        change = sum(e * value for e, value in zip(v, phi, strict=True)) / n
        return loops.q(v[:, None] * scores + slopes @ change, v, form)

    def core(at):
        return loops.core(gaussian_scores(at, x))

    return general_replicate(scheme, core, theta, gaussian_fit(x[rows]), rows, form)


def standard_length(d):
    return 0.5 * math.sqrt(d)


class ColumnLoops:
    """The sum of a Gaussian kernel on each of some standardised columns, in the data's units."""

    def __init__(self, x, scale, columns=None, weight=lambda i, j: 1.0):
        self.x, (self.n, self.d) = x, x.shape
        self.spread = x.std(0, correction=0)
        self.loops = {
            j: Loops(gaussian(scale * self.spread[j]), x[:, [j]], weight)
            for j in (range(self.d) if columns is None else columns)
        }

    def core(self, scores):
        return sum(self.spread[j] ** 2 * one.core(scores[:, [j]]) for j, one in self.loops.items())

    def q(self, y, v, form):
        parts = (self.spread[j] ** 2 * one.q(y[:, [j]], v, form) for j, one in self.loops.items())
        return sum(parts)

    def projected(self, y, v, slopes):
        """The least V form of (y − slopes·β, v) over β, for (n, d, p) slopes."""

        def value(beta):
            return self.q(y - slopes @ beta, v, "v")

        zero = y.new_zeros(slopes.shape[-1])
        bend, slope = hessian(value, zero), jacobian(value, zero)
        return value(-torch.linalg.pinv(bend, rtol=1e-12) @ slope)
