"""From whatever the user passed to a `Family`, and back."""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from .._adapters import adapter_for
from .._runtime.modules import require_unsharded, unwrapped
from ._base import Family
from ._stored import Ensemble, Generated, Quantiles
from ._wrappers import Energy, LogDensity, Sampler, _Wrapper, may_build_distribution

_WRAPPERS = (
    "Say what it computes with a wrapper from torchksd.families: LogDensity(model) for a "
    "normalised log p, Energy(model) for -log p up to a constant, Score(model) for the "
    "gradient of log p in x, or Sampler(model) if it can only be drawn from."
)


class _Automatic(LogDensity):
    """Wraps only what is unmistakably a density."""

    _automatic = True

    def _takes_x_and_context(self) -> bool:
        return False

    def _distribution(self, context: Tensor | None) -> Distribution | None:
        distribution = super()._distribution(context)
        if distribution is None and not (hasattr(self.module, "log_prob") or self._adapter()):
            raise TypeError(
                f"{type(self.module).__name__} has no log_prob, and calling it gave no "
                f"Distribution (a conditional model needs context=). {_WRAPPERS}"
            )
        return distribution


class _AutomaticEnergy(Energy):
    _automatic = True


class _AutomaticSampler(Sampler):
    _automatic = True


def as_family(model: Any) -> Family:
    """The model itself if it is a `Family`; else wrapped, if it is plain what it computes."""
    require_unsharded(model)
    model = unwrapped(model)
    if isinstance(model, Family):
        return model
    if isinstance(model, type):
        raise TypeError(
            f"Got the class {model.__name__}. Pass an instance, or for a torch.distributions "
            f"class, DistributionFamily({model.__name__}, **starting_values)."
        )
    _refuse_outputs(model)
    adapter = adapter_for(model)
    if adapter is not None and adapter.only_draws:
        return _AutomaticSampler(model)
    if adapter is not None:
        return _AutomaticEnergy(model) if adapter.is_energy else _Automatic(model)
    if hasattr(model, "log_prob") or may_build_distribution(model):
        return _Automatic(model)
    if type(model).__module__.startswith("statsmodels."):
        raise TypeError(
            "A statsmodels object is not taken as it is. Turn its predictions for held-out rows "
            "into a SciPy law, such as stats.poisson(results.predict(rows)), and pass that. See "
            "'A statsmodels GLM' in docs/recipes.md."
        )
    raise TypeError(f"Cannot tell which density {type(model).__name__} stands for. {_WRAPPERS}")


def _refuse_outputs(model: Any) -> None:
    name = type(model).__name__
    if isinstance(model, Ensemble | Quantiles | Generated):
        raise TypeError(
            f"This needs the model itself, and {name} holds only its outputs. Use "
            f"torchksd.criticize({name}(...), x)."
        )
    marks = ("__array__", "__dataframe__", "__arrow_c_stream__")
    if isinstance(model, list | tuple | dict) or any(hasattr(type(model), m) for m in marks):
        raise TypeError(
            f"The model comes first, and got numbers or a table ({name}). If these are a model's "
            "outputs, tell torchksd.criticize what they are, with a class from torchksd.families: "
            "Ensemble(draws) for several draws of each row, Quantiles(values, levels), or "
            "Generated(rows) for rows that are not paired with the data's. For means or logits, "
            "pass a Distribution with one member for each row, such as Normal(mean, sd)."
        )


def as_given(family: Family) -> Any:
    """The kind of object that the user passed, without an automatic wrapper."""
    return family.module if isinstance(family, _Wrapper) and family._automatic else family


def wrapped_by(model: Any) -> tuple[Any, ...] | None:
    """The user's model and function, if this is a wrapper."""
    return (model.module, model.fn) if isinstance(model, _Wrapper) else None


def describe(family: Family) -> str:
    """A short name, for reports."""
    if not isinstance(family, _Wrapper):
        return f"{type(family).__name__}({family.extra_repr()})"
    adapter = family._adapter()
    inner = getattr(family.module, "__name__", type(family.module).__name__)
    inner = inner if adapter is None else adapter.name()
    return inner if family._automatic else f"{type(family).__name__}({inner})"
