"""One fault of a model, as data and as a sentence."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with the model.

    Attributes:
        check: the name of a check that rejects, such as "column" or "outliers".
        pvalue: that check's, adjusted for all, so a right model has any finding with chance α.
        columns: the names of the columns at fault. Unnamed ones are "x0", "x1", …
        rows: the positions in x of the rows at fault, worst first.
        text: what is wrong and by how much, in the data's units.
        observed, expected: the data's figure and the model's. For the kind "location" they are
            means, and for "scale" standard deviations. A share is between 0 and 1.
        kind: such as "location", "scale", "value", "dependence" or "outliers". It is "unclear" if
            no one fault beats chance. docs/faults.md lists them all.
        where: for each column of the context that limits the fault, a list of its labels, or the
            ends of a range: above the first, and at most the second.
        interval: bounds on `observed - expected`, at the call's `alpha`.
        gain: about how many nats a row mending it would gain; NaN if that cannot be said.
        remedy: numbers that mend it, such as {"shift": -0.2} or {"temperature": 1.4}.
        index: the labels of `rows`, if x had an index.

    >>> import torch, torchksd
    >>> x = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
    >>> x[7, 1] = 12.0
    >>> fault = torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0).faults[0]
    >>> fault.kind, fault.columns, fault.rows
    ('outliers', ('x1',), (7,))
    """

    check: str
    pvalue: float
    columns: tuple[str, ...]
    rows: tuple[int, ...]
    text: str
    observed: float = field(default=math.nan, compare=False)
    expected: float = field(default=math.nan, compare=False)
    kind: str = field(default="unclear", compare=False)
    where: dict[str, Any] = field(default_factory=dict, compare=False)
    interval: tuple[float, float] = field(default=(math.nan, math.nan), compare=False)
    gain: float = field(default=math.nan, compare=False)
    remedy: dict[str, float] = field(default_factory=dict, compare=False)
    index: tuple[Any, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        return self.text

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            {"where": {}, "remedy": {}} | state
        )  # releases before 0.4.0 lack these
