"""What the two KSD tests share as modules. `_driver.py` does the work."""

from typing import Any

import torch
from torch import nn

from .._base import Processes, Rng, one_of, plain_autograd, positive_int
from .._data import Resolution, parse_resolution
from ..families import Family
from ..kernels import Kernel, require_kernel
from ._driver import ReportedRun, run_test
from ._kernels import KernelChoice, choose_kernels, kernel_labels
from ._options import ResamplingTest, options_of
from ._plan import Plan
from ._result import TestResult


class SteinTest(ResamplingTest):
    family: Family
    # As class attributes, these also serve tests that were pickled before they existed.
    resolution: Resolution = None
    rounding = "nearest"
    _adaptive: tuple[str | None, list[str]] | None = None  # None or "aggregate", and its kernels

    def forward(
        self,
        x: Any,
        *,
        rng: Rng = None,
        indices: Any = None,
        context: Any = None,
        weights: Any = None,
    ) -> TestResult:
        """Run the test.

        Args:
            x: n rows, of shape (n,), (n, d) or (n, *event): a tensor, array, DataFrame or list.
            rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.
            indices: (B, n) resamples to use in place of random ones. A scheme that draws
                multipliers uses each row's count less 1.
            context: for a conditional model, what each row is conditioned on.
            weights: how much of the population each row stands for, as survey, importance or
                event weights do. They may be negative, and their scale does not matter. A row
                of weight 0 is omitted. For counts of repeats, repeat the rows instead.
        """
        return run_of(self, x, context, rng, indices, weights).result

    def _configure(
        self,
        kernel: KernelChoice,
        whiten: bool,
        statistic: str,
        max_exact_rows: int,
        process_group: Any,
    ) -> None:
        self.kernels = nn.ModuleList(choose_kernels(kernel, whiten))
        if kernel is None or isinstance(kernel, str):
            self._adaptive = (kernel, kernel_labels(self._kernels()))
        self.statistic = one_of("statistic", statistic, ("u", "v"))
        self.max_exact_rows = positive_int("max_exact_rows", max_exact_rows)
        if process_group is not None and not isinstance(
            process_group, torch.distributed.ProcessGroup
        ):
            raise TypeError(
                "process_group must be a group that this rank belongs to, such as "
                f"torch.distributed.group.WORLD; got {process_group!r}."
            )
        self.process_group = process_group

    def _kernels(self) -> list[Kernel]:
        return [require_kernel(kernel) for kernel in self.kernels]

    def _kernel_choice(self) -> KernelChoice:
        """The argument as given, unless the user has changed the kernels since."""
        if self._adaptive is not None and self._adaptive[1] == kernel_labels(self._kernels()):
            return self._adaptive[0]
        return self._kernels()

    def _set_grid(self, resolution: Any, rounding: str) -> None:
        self.resolution = parse_resolution(resolution, rounding)
        self.rounding = rounding

    def _own_options(self) -> dict[str, Any]:
        """The arguments of `Plan` that only this kind of test has."""
        raise NotImplementedError


def plan_of(test: SteinTest) -> Plan:
    return Plan(
        test.family,
        kernel=test._kernel_choice(),
        statistic=test.statistic,
        max_exact_rows=test.max_exact_rows,
        resolution=test.resolution,
        rounding=test.rounding,
        **options_of(test),
        **test._own_options(),
    )


def run_of(
    test: SteinTest, x: Any, context: Any, rng: Rng, indices: Any = None, weights: Any = None
) -> ReportedRun:
    with plain_autograd():
        processes = Processes(test.process_group)
        return run_test(plan_of(test), x, context, rng, indices, processes, weights)
