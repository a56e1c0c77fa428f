"""Telling a model that training has broken from a call that is wrong."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._model.domain import OutsideSupportError
from .._runtime.errors import INPUT_ERRORS, Advice, NotFiniteError, raise_if_out_of_memory
from .._runtime.modules import modules_run_by
from .._runtime.workspace import AdviceLog

DIVERGED = "diverged"
# torch raises plain errors for a parameter or a value that is not valid, such as a scale of 0.
_INVALID_NUMBERS = re.compile(
    r"to satisfy the constraint|within the support|positive-definite|singular|`inf`, `nan`"
    r"|should be between 0 and 1|std >= 0|scores overflow|invalid multinomial|multinomial takes"
)


@contextmanager
def surviving_divergence(model: Any, log: AdviceLog) -> Iterator[None]:
    """An error that comes of the model's numbers ends the block with a warning."""
    try:
        yield
    except INPUT_ERRORS as error:
        raise_if_out_of_memory(error)
        if not (_blames_the_numbers(error) or _size_of_weights(model).isinf()):
            raise
        cause = str(error).partition("\n")[0]
        text = f"The model may have diverged, so it could not be judged. {cause}"
        log.advise(Advice(DIVERGED, text))


def require_numbers_as_weights(model: Any) -> None:
    """Before it is run, since on CUDA a NaN can become an index, which is fatal."""
    if _size_of_weights(model).isnan():
        raise NotFiniteError("Some of its weights are NaN.")


def _size_of_weights(model: Any) -> Tensor:
    weights = [each for module in modules_run_by(model) for each in module.parameters()]
    real = [each.detach() for each in weights if each.is_floating_point() and not each.is_meta]
    return torch.nn.utils.get_total_norm([each for each in real if each.itemsize > 1])


def _blames_the_numbers(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, NotFiniteError | OutsideSupportError):
        return True
    return bool(_INVALID_NUMBERS.search(str(error))) or _blames_the_numbers(error.__cause__)
