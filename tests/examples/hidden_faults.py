"""Faults in one or two columns that leave the moments of a standard normal nearly as they are.

Each takes uniform ranks, (n, d), and changes the first two columns in place. It returns a total
variation distance that the fault has at least.
"""

import math

import torch
from torch.special import ndtri


def _folded(t):
    """A triangle wave, which keeps a uniform value uniform."""
    return 1 - (2 * (t % 1) - 1).abs()


def zigzag(u, teeth=3, width=0.095):
    u[:, 1] = _folded(teeth * u[:, 0] + width * (u[:, 1] - 0.5))
    return 1 - 2 * width


def chequerboard(u, squares=6, share=1.0):
    across, up = (squares * u[:, :2]).long().T
    is_moved = ((across + up) % 2 == 1) & (torch.rand(len(u)) < share)
    u[:, 1] = (u[:, 1] + is_moved / squares) % 1
    return share / 2


def heaps(u, count=8, share=0.2, width=0.01):
    middles = ((count * u[:, 0]).floor() + 0.5) / count
    heaped = middles + width * (torch.rand(len(u)) - 0.5) / count
    u[:, 0] = heaped.where(torch.rand(len(u)) < share, u[:, 0])
    return share * (1 - width)


def stripes(u, slope=5, width=0.3):
    u[:, 1] = (slope * u[:, 0] + width * u[:, 1]) % 1
    return 1 - width


def _polar(u):
    """The ranks of a standard normal pair's radius and angle are uniform too."""
    radius, angle = (-2 * u[:, 0].log()).sqrt(), 2 * math.pi * u[:, 1]
    u[:, :2] = torch.special.ndtr(radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1))


def rings(u, count=5, width=0.3):
    distance = heaps(u, count, 1.0, width)
    _polar(u)
    return distance


def spiral(u, turns=4, width=0.3):
    distance = stripes(u, turns, width)
    _polar(u)
    return distance


def spokes(u, count=12, width=0.4):
    distance = heaps(u, count, 1.0, width)
    u[:, :2] = u[:, [1, 0]]
    _polar(u)
    return distance


def copies(u, share=0.3):
    u[:, 1] = u[:, 0].where(torch.rand(len(u)) < share / 2, u[:, 1])
    u[:, 1] = (1 - u[:, 0]).where(torch.rand(len(u)) < share / 2, u[:, 1])
    return 1 - (1 - share / 2) ** 2


def lattice(u, count=10, width=0.5):
    """Each pair of values lies in one small square of each row and column of a grid."""
    across = (count * count * u[:, 0]).long()
    u[:, 1] = (
        (torch.randperm(count * count)[across] + count * count * width * u[:, 1]) / count**2 % 1
    )
    return 1 - width


def with_fault(fault, n, d, **options):
    """Rows, the two columns at fault, and the distance. The columns are anywhere among the d."""
    u = torch.rand(n, d, dtype=torch.float64)
    distance = fault(u, **options)
    order = torch.randperm(d)
    columns = tuple(f"x{int(place)}" for place in order.argsort()[:2])
    return ndtri(u.clamp(1e-9, 1 - 1e-9))[:, order].float(), columns, distance
