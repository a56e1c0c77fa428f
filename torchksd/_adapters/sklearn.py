"""scikit-learn: Gaussian mixtures and kernel density estimates."""

import copy
from typing import Any

import numpy as np
from torch import Tensor

from .adapter import Adapter, NumPyAdapter, numpy_seed


class _SklearnDensity(NumPyAdapter):
    library = "scikit-learn"

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "n_features_in_"):
            raise ValueError(f"This {type(model).__name__} is not fitted. Call its fit(x) first.")
        super().__init__(copy.copy(model))
        # Taken from the copy, which would otherwise warn that an array has no names.
        self.names = vars(self.model).pop("feature_names_in_", None)

    def column_names(self) -> tuple[str, ...] | None:
        return None if self.names is None else tuple(map(str, self.names))

    def log_values(self, rows: np.ndarray) -> Any:
        finite = np.isfinite(rows).all(1)  # it raises on any other row
        values = self.model.score_samples(np.where(finite[:, None], rows, 0.0))
        return np.where(finite, values, -np.inf)

    def draw(self, n: int, context: Tensor | None) -> Any:
        return self.model.sample(n, random_state=numpy_seed())

    def dim(self) -> int:
        return int(self.model.n_features_in_)


class _SklearnMixture(_SklearnDensity):
    def draw(self, n: int, context: Tensor | None) -> Any:
        # Its own seed would repeat the same rows at every call, and they come sorted by component.
        source = np.random.RandomState(numpy_seed())
        self.model.random_state = source
        weights = self.model.weights_.astype(np.float64)
        self.model.weights_ = weights / weights.sum()
        rows, _ = self.model.sample(n)
        return source.permutation(rows)


def adapter(name: str, model: Any) -> Adapter | None:
    kind = {"BaseMixture": _SklearnMixture, "KernelDensity": _SklearnDensity}.get(name)
    return None if kind is None else kind(model)
