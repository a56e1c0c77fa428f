"""Models of sequences, given by the law of each step after the steps before it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from .._runtime.errors import optional_function, positive_float, positive_int, probability


class Autoregressive:
    """A language model or a forecaster, for `criticize`, which needs one forward pass of it.

    x has shape (n, T, ...): n sequences of T steps. It may also be a tokenizer's output, a list of
    sequences of different lengths, or a loader of batches. `mask=` says which steps count.

    Args:
        model: logits of shape (n, T, V), or a `Distribution` with batch shape (n, T), where entry
            t is the law of `x[:, t]` given the steps before it; or a module that maps x to one of
            those; or a Hugging Face causal or encoder-decoder model, or its output, which is
            aligned for you. A module that has a `tokenizer` attribute has its tokens named as text.
        fn: `fn(module, x)` gives the laws, in place of `module(x)`. It may be called on a few
            sequences at a time. With `context=`, either gets the context as one more argument.
        temperature: what the logits are divided by.
        top_k: only so many of the most probable tokens are kept.
        top_p: then only the most probable that make up this share of the mass.
        min_p: then only those that are at least this share as probable as the first.

    Those four declare the decoder that drew the tokens. They apply in this order, as in Hugging
    Face's `generate`. If the tokens came from other settings, the report names them.

    >>> import torch, torchksd
    >>> walks = torch.randn(10, 50, generator=torch.Generator().manual_seed(0)).cumsum(1)
    >>> before = torch.nn.functional.pad(walks[:, :-1], (1, 0))
    >>> laws = [torch.distributions.Normal(before, scale) for scale in (1.0, 2.0)]
    >>> [torchksd.criticize(Autoregressive(law), walks, rng=0).reject for law in laws]
    [False, True]
    """

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None
    min_p: float | None = None

    def __init__(
        self,
        model: Any,
        fn: Callable[..., Any] | None = None,
        *,
        temperature: float = 1.0,
        top_k: int | None = None,
        top_p: float | None = None,
        min_p: float | None = None,
    ) -> None:
        self.fn = optional_function("fn", fn, "fn(module, x)")
        holds_logits = hasattr(model, "logits") or hasattr(model, "__array__")
        holds_laws = holds_logits or isinstance(model, Tensor | Distribution)
        if fn is None and not (callable(model) or holds_laws):
            raise TypeError(
                "Autoregressive takes logits, a Distribution, or a module that gives either; got "
                f"{type(model).__name__}."
            )
        self.model = model
        if temperature == 0:
            raise ValueError("temperature must be positive. For greedy decoding, pass top_k=1.")
        self.temperature = positive_float("temperature", temperature)
        # As in `generate`, a top_k of 0, a top_p of 1 and a min_p of 0 cut nothing.
        self.top_k = None if top_k in (None, 0) else positive_int("top_k", top_k)
        self.top_p = None if top_p in (None, 1) else probability("top_p", top_p)
        self.min_p = None if min_p in (None, 0) else probability("min_p", min_p)

    @property
    def is_stored(self) -> bool:
        """Whether the laws were given, so that there is nothing to call."""
        holds_laws = isinstance(self.model, Distribution) or not callable(self.model)
        return self.fn is None and holds_laws

    def __repr__(self) -> str:
        name = "logits" if hasattr(self.model, "__array__") else type(self.model).__name__
        settings = "".join(f", {key}={value:g}" for key, value in decoder_of(self).items())
        return f"Autoregressive({name}{settings})"


def decoder_of(family: Autoregressive) -> dict[str, Any]:
    """The decoder's settings that change the laws."""
    settings = {name: getattr(family, name) for name in ("temperature", "top_k", "top_p", "min_p")}
    return {name: v for name, v in settings.items() if v != getattr(Autoregressive, name)}
