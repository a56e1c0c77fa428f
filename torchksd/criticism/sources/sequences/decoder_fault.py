"""The record of a decoder whose settings are not the declared ones."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from ....families import Autoregressive
from ...findings.fault import Fault
from .profiles import Profiles
from .settings import PLAIN, Blur, Setting, estimate_decoder


def decoder_fault(
    parts: list[Profiles], declared: Mapping[str, float], alpha: float
) -> Fault | None:
    """Its figures are those of the setting that matters most, and its remedy has them all."""
    profiles = Profiles(*map(torch.cat, zip(*parts, strict=True)))
    found = estimate_decoder(profiles, declared, alpha)
    if isinstance(found, Blur):
        return Fault(
            "outliers",
            form="blurred",
            details={"blur": f"{found.size:.1g}"},
            unit="tokens",
            observed=found.outside,
            expected=0.0,
            gain=found.gain,
        )
    if found is None or not (declared or any(s.name != "temperature" for s in found.settings)):
        return None  # a temperature alone may as well be the model's own over-confidence
    n_tokens = float(profiles.counts.sum(1).max())
    first, *others = (_record(setting, n_tokens) for setting in found.settings)
    remedy = {setting.name: setting.value for setting in found.settings}
    if "top_k" in remedy:  # as `generate` takes it
        remedy["top_k"] = int(remedy["top_k"]) if math.isfinite(remedy["top_k"]) else 0
    return replace(first, gain=found.gain, remedy=remedy, others=tuple(others))


def with_own_temperature(fault: Fault, family: Autoregressive) -> Fault:
    """A temperature that was fitted to the decoder's laws, as one for the raw logits."""
    if "temperature" not in fault.remedy:
        return fault
    return replace(fault, remedy={"temperature": fault.remedy["temperature"] * family.temperature})


def _record(setting: Setting, n_tokens: float) -> Fault:
    """A top-k that cuts nothing is the number of tokens."""
    figures = setting.declared, setting.value, setting.low, setting.high
    declared, value, low, high = (n_tokens if math.isinf(each) else each for each in figures)
    off = None if setting.name == "temperature" else PLAIN[setting.name]
    return Fault(
        "decoder",
        subject=setting.name,
        details={"is_off": setting.value == off, "was_off": setting.declared == off},
        unit="tokens",
        observed=value,
        expected=declared,
        interval=(low - declared, high - declared),
        gain=setting.gain,
    )
