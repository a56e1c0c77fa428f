"""Models of sequences, given by the law of each step after the steps before it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import Distribution


class Autoregressive:
    """A language model or a forecaster, for `criticize`, which needs one forward pass of it.

    x has shape (n, T, ...): n sequences of T steps. It may also be a tokenizer's output, a list of
    sequences of different lengths, or a loader of batches. `mask=` says which steps count.

    Args:
        model: logits of shape (n, T, V), or a `Distribution` with batch shape (n, T), where entry
            t is the law of `x[:, t]` given the steps before it; or a module that maps x to one of
            those; or a Hugging Face causal language model, or its output, which is shifted for
            you. A module that has a `tokenizer` attribute has its tokens named as text.
        fn: `fn(module, x)` gives the laws, in place of `module(x)`. It may be called on a few
            sequences at a time. With `context=`, either gets the context as one more argument.

    >>> import torch, torchksd
    >>> walks = torch.randn(10, 50, generator=torch.Generator().manual_seed(0)).cumsum(1)
    >>> before = torch.nn.functional.pad(walks[:, :-1], (1, 0))
    >>> laws = [torch.distributions.Normal(before, scale) for scale in (1.0, 2.0)]
    >>> [torchksd.criticize(Autoregressive(law), walks, rng=0).reject for law in laws]
    [False, True]
    """

    def __init__(self, model: Any, fn: Callable[..., Any] | None = None) -> None:
        if fn is not None and not callable(fn):
            raise TypeError(f"fn must be a function fn(module, x); got {type(fn).__name__}.")
        holds_laws = isinstance(model, Tensor | Distribution) or any(
            hasattr(model, name) for name in ("logits", "__array__")
        )
        if fn is None and not (callable(model) or holds_laws):
            raise TypeError(
                "Autoregressive takes logits, a Distribution, or a module that gives either; got "
                f"{type(model).__name__}."
            )
        self.model = model
        self.fn = fn

    @property
    def is_stored(self) -> bool:
        """Whether the laws were given, so that there is nothing to call."""
        return self.fn is None and (
            isinstance(self.model, Distribution) or not callable(self.model)
        )

    def __repr__(self) -> str:
        name = "logits" if hasattr(self.model, "__array__") else type(self.model).__name__
        return f"Autoregressive({name})"
