"""What a family offers, allowing for the methods that a subclass overrides.

Other packages ask this, and never which class a family is.
"""

import inspect
from dataclasses import dataclass

from .._base import State
from ..families import Family, depth, score_of_log_prob


@dataclass(frozen=True)
class Traits:
    has_density: bool  # up to a constant
    normalized: bool
    gives_score: bool  # directly, and not by autograd on the density
    conditional: bool
    exact_derivatives: bool  # known to be smooth, so no finite-difference check is needed
    own_log_prob: bool  # the density is a subclass's `log_prob`
    inherits_density: bool  # `score` is overridden, so the density may no longer be its own
    inherits_sampler: bool  # the same for the built-in sampler, under any override
    sampler_ignores_fit: bool  # the user's sample(n) cannot see a fitted copy's parameters
    has_own_sampler: bool  # the user's, in place of that of the family's `Distribution`
    prefers_likelihood: bool  # as the default estimator
    closed_form: str | None  # "gaussian", "mixture" or "exponential", if θ is just that form's
    fitted_by_default: bool  # one of the library's own families
    fits_full_covariance: bool
    n_free: int  # degrees of freedom
    fewest_rows: int  # that a fit needs

    @property
    def is_set_by_moments(self) -> bool:
        """θ is a mean and a covariance, so the score is Σ⁻¹(μ − x) and two moments give a fit."""
        return self.closed_form == "gaussian"

    @property
    def runs_no_user_code(self) -> bool:
        """Its score is one of the library's closed forms, so there is nothing to try or check."""
        return self.closed_form is not None and self.gives_score


def traits_of(family: Family) -> Traits:
    cls = type(family)
    built_in = depth(cls, "_log_density")
    own_log_prob = depth(cls, "log_prob") < built_in
    density = min(depth(cls, "log_prob"), built_in)
    has_built_in = cls._log_density is not Family._log_density
    gives_score = depth(cls, "score") <= density and cls.score not in _BY_AUTOGRAD
    has_density = own_log_prob or (has_built_in and family._has_density)
    if not (has_density or gives_score or family._no_score):
        raise TypeError(f"{cls.__name__} must define log_prob(x) or score(x).")
    inherits_density = has_density and gives_score and depth(cls, "score") < density
    overridden = has_built_in and (own_log_prob or inherits_density)
    own = ["log_prob"] * own_log_prob + ["score"] * gives_score
    return Traits(
        has_density=has_density,
        normalized=own_log_prob or family._normalized,
        gives_score=gives_score,
        conditional=family._conditional
        or (not has_built_in and all(_takes_context(family, name) for name in own)),
        exact_derivatives=family._exact_derivatives and not overridden,
        own_log_prob=own_log_prob,
        inherits_density=inherits_density,
        inherits_sampler=overridden and cls.sample is Family.sample,
        sampler_ignores_fit=family._sampler_ignores_parameters(),
        has_own_sampler=cls.sample is not Family.sample
        or bool(getattr(family, "_sample_fn", None)),
        # An override on an unnormalised family may be unnormalised too.
        prefers_likelihood=(family._normalized if has_built_in else own_log_prob)
        and not inherits_density,
        closed_form=None if overridden else _closed_form(family),
        fitted_by_default=family._fitted_by_default,
        fits_full_covariance=family._fits_full_covariance(),
        n_free=family._count_free(),
        fewest_rows=family._fewest_rows(),
    )


def named_values(family: Family) -> State:
    """A family's parameters in the user's own terms, such as a rate in place of its logarithm."""
    return {name: value.detach().clone() for name, value in family._named_values().items()}


def as_parameters(family: Family, values: State) -> State:
    """The inverse of `named_values`, for values with a leading batch axis."""
    return family._as_parameters(values)


_BY_AUTOGRAD = (Family.score, score_of_log_prob)


def _closed_form(family: Family) -> str | None:
    cls = type(family)
    if family._closed_form is None or depth(cls, "_log_density") < depth(cls, "_closed_form"):
        return None
    name, parameters = family._closed_form
    free = {name for name, parameter in family.named_parameters() if parameter.requires_grad}
    return name if free <= parameters else None


def _takes_context(family: Family, method: str) -> bool:
    return len(inspect.signature(getattr(family, method)).parameters) > 1
