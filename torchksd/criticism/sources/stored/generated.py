"""Generated rows as a source: they are shuffled, and dealt out to the real rows."""

import torch
from torch import Tensor

from ...._data import flatten_rows
from ...pool.doubts import copied_rows
from ...pool.points import Pool
from ..request import Request
from .source import StoredSource


class GeneratedSource(StoredSource):
    is_paired = False
    refuses = StoredSource.refuses | {
        "context": "Generated rows are not paired with the data's, so they take no context=. Put "
        "the context's columns in both tables; or, for draws that were made for each row, pass "
        "Ensemble(draws).",
        "censored": "Generated rows take no censored=, since each limit needs draws of its own. "
        "Pass the generator as a Sampler, or draws for each row as Ensemble(draws).",
    }

    def __init__(self, request: Request) -> None:
        rows = request.model.rows
        super().__init__(request, request.read(rows.device if isinstance(rows, Tensor) else None))

    def pool(self) -> Pool:
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        rows = flatten_rows(self.codebook.read(self.request.model.rows, "the generated rows"))
        usable = self.usable(rows[:, None], "The generated values").nonzero()[:, 0]
        count = max(1, min(len(usable) // n, self.count_companions(n, d)))
        dealt = rows[usable[self._shuffled(len(usable), "generated rows")[: n * count]]]
        self.workspace.advise(copied_rows(data, dealt))
        # With too few to go round, a random part of the real rows gets one each.
        served = self._shuffled(n, "real rows")[: len(dealt)].sort().values
        x = data[:, None].repeat(1, 1 + count, 1)
        x[served, 1:] = dealt.view(-1, count, d)
        pool = self.recorded_pool(x, self.request.model.rows)
        if len(served) == n:
            return pool
        self.notes.append(
            f"There are only {len(served):,} generated rows, so {len(served):,} of the {n:,} real "
            "rows were used, chosen at random. Generate more to use them all."
        )
        return pool.subset(served)

    def _shuffled(self, count: int, stream: str) -> Tensor:
        return torch.randperm(count, generator=self.generator(stream), device=self.sample.x.device)
