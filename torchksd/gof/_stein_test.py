"""What the two KSD tests share: their kernels, and the work across ranks."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.modules import plain_autograd
from .._base.options import one_of, positive_int
from .._base.random import Rng, draw_seed
from .._base.sample import Sample, join_samples
from .._base.workspace import Workspace
from ..bootstrap import SCHEMES, Scheme
from ..families import Family
from ..families._bound import BoundModel
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import require_kernel
from ..stein._form import SteinForm
from ..stein._ranks import Ranks
from ._checks import check_bandwidths, outlier_caution, require_rows, require_tractable
from ._decision import u_form_caution
from ._resampling import Outcome, ResamplingTest, replicate
from ._result import TestResult

KernelChoice = Kernel | Sequence[Kernel] | str | None
AGGREGATE_SCALES = (0.25, 0.5, 0.7)
_FLOAT32_VARIANCE = 1e3  # in squared bandwidths; wider data lose too many digits


@dataclasses.dataclass(frozen=True)
class Run:
    """A result, with what the diagnostics need."""

    result: TestResult
    scheme: Scheme
    sample: Sample
    bound: BoundModel


class SteinTest(ResamplingTest):
    family: Family

    def _configure(
        self,
        kernel: KernelChoice,
        whiten: bool,
        statistic: str,
        max_exact_rows: int,
        process_group: Any,
    ) -> None:
        self.kernels = nn.ModuleList(choose_kernels(kernel, whiten))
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

    def forward(
        self, x: Any, *, rng: Rng = None, indices: Any = None, context: Any = None
    ) -> TestResult:
        """Run the test.

        Args:
            x: n rows, of shape (n,), (n, d) or (n, *event): a tensor, array, DataFrame or list.
            rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.
            indices: (B, n) resamples to use in place of random ones. A scheme that draws
                multipliers uses each row's count less 1.
            context: for a conditional model, what each row is conditioned on.
        """
        with plain_autograd():
            return self._run(x, rng, indices, context).result

    def _run(self, x: Any, rng: Rng, indices: Any, context: Any) -> Run:
        raise NotImplementedError

    def _kernels(self) -> list[Kernel]:
        return [require_kernel(kernel) for kernel in self.kernels]

    def _labels(self) -> list[str]:
        labels = [" ".join(repr(kernel).split()) for kernel in self.kernels]
        return [f"{a} #{i}" if labels.count(a) > 1 else a for i, a in enumerate(labels)]

    def _caution(self, scheme: Scheme, sample: Sample, outcome: Outcome) -> str | None:
        """A reason to doubt a result that does not reject."""
        if isinstance(scheme, SCHEMES["parametric"]):
            return None
        outlier = outlier_caution(scheme.forms[0].locations.points, sample.positions())
        return outlier or u_form_caution(outcome.replicates, outcome.v_form, self.alpha)

    def _collect(self, x: Any, context: Any, rng: Rng, ranks: Ranks) -> tuple[Sample, int]:
        """Every rank's rows, in rank order, and the first rank's seed."""
        device = x.device if isinstance(x, Tensor) else torch.device("cpu")
        parts = ranks.gather(lambda: (self._read(x, context), draw_seed(rng)), device)
        sample = join_samples([part for part, _ in parts])
        require_rows(len(sample), 1)
        return sample, parts[0][1]

    def _require_tractable(self, n: int) -> None:
        require_tractable(self._kernels(), n, self.max_exact_rows)

    def _forms(
        self, points: Tensor, context: Tensor | None, dtype: torch.dtype, workspace: Workspace
    ) -> list[SteinForm]:
        if check_bandwidths(self._kernels(), points, workspace) > _FLOAT32_VARIANCE:
            dtype = torch.float64
        return [
            SteinForm(k, points, context, workspace, dtype=dtype, unbiased=self.statistic == "u")
            for k in self._kernels()
        ]

    def _resample(
        self, build: Callable[[], Scheme], ranks: Ranks, device: torch.device
    ) -> tuple[Scheme, Outcome]:
        """Each rank builds the same scheme and takes its share of the resamples."""
        built = []

        def work() -> tuple[Tensor, list[Tensor], list[Tensor], int, str]:
            built.append(scheme := build())
            parts = replicate(scheme, ranks.share(scheme.draws.total), scheme.workspace)
            failure = Outcome.failure if scheme.fit.solver is None else scheme.solver.failure
            return scheme.statistic(), parts, scheme.v_form, scheme.draws.total, failure

        statistics, parts, v_form, totals, failures = zip(*ranks.gather(work, device), strict=True)
        replicates = torch.cat([part for share in parts for part in share], 1)
        if len(set(totals)) > 1 or any(
            not torch.allclose(
                other, statistics[0], 1e-2, 1e-3 * float(replicates.nanmedian().abs())
            )
            for other in statistics[1:]
        ):
            raise ValueError("The ranks disagree. Each must pass the same model and options.")
        failure = next((text for text in failures if "raised" in text), failures[0])
        return built[0], Outcome(
            statistics[0], replicates, failure, tuple(itertools.chain(*v_form))
        )


def choose_kernels(kernel: KernelChoice, whiten: bool) -> list[Kernel]:
    if kernel is None:
        return [GaussianKernel(whiten=whiten)]
    if isinstance(kernel, str):
        if kernel != "aggregate":
            raise ValueError(
                "kernel must be a Kernel such as GaussianKernel(), a list of them, 'aggregate' or "
                f"None; got {kernel!r}."
            )
        return [GaussianKernel(scale=scale, whiten=whiten) for scale in AGGREGATE_SCALES]
    if isinstance(kernel, Sequence | nn.ModuleList):
        if not len(kernel):
            raise ValueError("kernel is an empty list; give at least one kernel.")
        return [require_kernel(part) for part in kernel]
    return [require_kernel(kernel)]
