"""A kernel on each column alone."""

from torch import Tensor

from ._base import (
    Columns,
    Kernel,
    KernelFrame,
    Length,
    Structure,
    column_gram,
    fit_frame,
    learnable_length,
    plain_number,
)


class ColumnKernel(Kernel):
    """A Gaussian kernel on each column alone, for a fault in one column of many.

    Column j's score meets a kernel on column j, and the statistic is the sum over the columns. It
    takes time linear in n, and a test with it gives `column_pvalues`. Compare the sliced KSD (Gong,
    Li and Hernández-Lobato, ICLR 2021), and Singhal et al. (arXiv 1904.04478).

    It can miss a fault in how the columns depend on each other. `kernel="aggregate"` covers that
    with kernels on whole rows.

    Args:
        scale: the bandwidth, in each column's standard deviations. It may be an `nn.Parameter`.

    >>> from torchksd import KSDTest
    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(20).sample(300, rng=0)
    >>> x[:, 7] *= 0.6
    >>> pvalues = KSDTest(Gaussian(20), ColumnKernel())(x, rng=0).column_pvalues
    >>> min(pvalues, key=pvalues.get)
    'x7'
    """

    def __init__(self, *, scale: Length = 0.6) -> None:
        super().__init__()
        self.scale = learnable_length("scale", scale)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The sum of the columns' kernels, of shape (n, m). The bandwidths come from x."""
        frame = self._frame(x)
        return column_gram(frame.points(x), frame.points(y))

    def _structure(self) -> list[Structure]:
        return [Columns(self._frame) if type(self).forward is ColumnKernel.forward else self]

    def _frame(self, x: Tensor) -> KernelFrame:
        return fit_frame(x, None, self.scale / x.shape[-1] ** 0.5, whiten=False)

    def extra_repr(self) -> str:
        return f"scale={plain_number(self.scale):g}"
