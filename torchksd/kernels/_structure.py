"""What a kernel says about itself, so that others can choose how to evaluate it.

Each summand of a kernel has one of three structures. `structure(kernel)` lists them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from ._frame import KernelFrame


class Profile(NamedTuple):
    """A radial kernel and its derivatives, at bandwidth 1."""

    value: Tensor  # k
    slope: Tensor  # g, with ∇₂k = g·(x − y)
    trace: Tensor  # t = tr ∇₁∇₂k


class Curvature(NamedTuple):
    """All that the first and the mixed second derivatives of a radial kernel need."""

    value: Tensor  # k
    slope: Tensor  # g, with ∇₂k = g·(x − y)
    bend: Tensor  # b, with ∇₂g = b·(x − y)


class Frequencies(NamedTuple):
    points: Tensor  # (d, m)
    context: Tensor  # (columns of the context, m)


@dataclass(frozen=True)
class Radial:
    """k depends only on the distance in a frame, and its derivatives have a closed form."""

    frame: Callable[[Tensor], KernelFrame]  # of a sample
    value: Callable[[Tensor], Tensor]  # of squared distances
    profile: Callable[[Tensor, int], Profile]  # of squared distances, and d
    gaussian: bool  # k = exp(−r²/2), so g = k
    # Of squared distances. Only an analytic kernel has it, as only its matrix can have low rank.
    curvature: Callable[[Tensor], Curvature] | None


@dataclass(frozen=True)
class Fourier:
    """k = meanₘ cos(ωₘ·(z − z')), for points z in a frame."""

    frame: Callable[[Tensor], KernelFrame]
    frequencies: Callable[[int, int], Frequencies]  # of d, and the context's number of columns


@dataclass(frozen=True)
class General:
    """Only the value of k is known."""

    kernel: nn.Module


Structure = Radial | Fourier | General
