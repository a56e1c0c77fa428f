"""Which settings of the decoder the tokens were drawn with, by maximum likelihood.

A decoder divides the logits l by a temperature T, and keeps a set K of the likeliest tokens:

    p(y) = exp(l_y / T) / Σ_{j ∈ K} exp(l_j / T),  for y in K.

K is cut by top-k (Fan, Lewis and Dauphin, 2018), by top-p (Holtzman et al., 2020) and by min-p.
A token outside K keeps a small share of its probability here, so that every likelihood is finite.

Each set of settings is freed in turn, while the rest stay as declared. A setting is said to differ
only if freeing it gains more than 1 + log(4 / α) nats. The temperature comes before the cuts, so
they are fitted together: a lower temperature moves the end of the nucleus.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from ..._predictors.odds import joined
from ..._predictors.sequences.steps import Profiles
from ...families import Autoregressive
from ..findings.fault import Fault

PLAIN = {"temperature": 1.0, "top_k": math.inf, "top_p": 1.0, "min_p": 0.0}  # these do nothing
_CUTS = ("top_k", "top_p", "min_p")
_STRAYS = 0.01  # the share of tokens that may ignore the cuts, such as a prompt's
_LOG_TEMPERATURES = (math.log(0.05), math.log(5.0))
_WITHIN_A_BIN = 0.05  # how far a token's probability may be from its bin's, as a share
_BLURS = [0.02 * 1.4**power for power in range(13)]  # up to about 1, in logits
_OFFSETS = [0.0005 * 1.5**power for power in range(22)]  # of a setting's log, to find its bounds
Settings = dict[str, float]


class _DecoderFit(NamedTuple):
    log_likelihood: float
    settings: Settings


def decoder_fault(parts: list[Profiles], declared: Settings, alpha: float) -> Fault | None:
    """The settings that differ from the declared ones; None if those fit as well as any.

    The fault's figures are those of the setting that matters most, and its remedy has them all.
    """
    profiles = joined(parts)
    n, n_tokens = len(profiles.gaps), float(profiles.counts.sum(1).max())
    search = _DecoderSearch(profiles, PLAIN | declared)
    sets = [each for size in range(len(PLAIN) + 1) for each in combinations(PLAIN, size)]
    fits = {free: search.best(free) for free in sets}
    penalty = 1 + math.log(len(PLAIN) / alpha)
    penalized = {free: fit.log_likelihood - penalty * len(free) for free, fit in fits.items()}
    free = max(penalized, key=penalized.__getitem__)
    if any(name in declared for name in _CUTS):
        blurred = search.blurred_cuts(fits[()])
        # It pays no penalty, as a sharp cut that is real fits far better than any blur.
        if blurred.observed and n * blurred.gain > penalized[free] - penalized[()]:
            return blurred
    # A temperature alone may as well be the model's own over-confidence.
    if not free or (free == ("temperature",) and not declared):
        return None
    best, bounds = search.profile_likelihood(free, fits, -math.log(alpha))
    values = {
        name: PLAIN[name] if name in _CUTS and PLAIN[name] in bounds[name] else best.settings[name]
        for name in free
    }

    def gain_over(others: Iterable[str]) -> float:
        return (best.log_likelihood - fits[tuple(others)].log_likelihood) / n

    def fault_in(name: str) -> Fault:
        figures = search.declared[name], values[name], *bounds[name]
        # A top-k that cuts nothing is the number of tokens.
        expected, value, low, high = (n_tokens if math.isinf(each) else each for each in figures)
        off = PLAIN[name] if name in _CUTS else None
        return Fault(
            "decoder",
            subject=name,
            details={"is_off": values[name] == off, "was_off": search.declared[name] == off},
            observed=value,
            expected=expected,
            interval=(low - expected, high - expected),
            gain=gain_over(other for other in free if other != name),
        )

    first, *others = sorted(map(fault_in, free), key=lambda fault: -fault.gain)
    remedy = {fault.subject: values[fault.subject] for fault in (first, *others)}
    if "top_k" in remedy:  # as `generate` takes it
        remedy["top_k"] = int(remedy["top_k"]) if math.isfinite(remedy["top_k"]) else 0
    return replace(first, gain=gain_over(()), remedy=remedy, others=tuple(others))


def with_own_temperature(fault: Fault, family: Autoregressive) -> Fault:
    """A temperature that was fitted to the decoder's laws, as one for the raw logits."""
    if "temperature" not in fault.remedy:
        return fault
    return replace(fault, remedy={"temperature": fault.remedy["temperature"] * family.temperature})


class _DecoderSearch:
    """`free` names the settings that are fitted. The cuts are found among some candidates."""

    def __init__(self, profiles: Profiles, declared: Settings) -> None:
        self.profiles = profiles
        self.declared = declared
        n = len(profiles.gaps)
        # A cut fits best just beyond the furthest token, or the furthest but for some strays.
        strays = [0, *(3**power for power in range(9) if 3**power <= 3 * _STRAYS * n)]
        ranks = profiles.own_ranks[:, 0].sort(descending=True).values[strays] + 1
        gaps = profiles.own_gaps[:, 0].sort(descending=True).values[strays]
        # Where top-p follows, it ends each law before the k-th token.
        wider = ranks[len(strays) // 2] * ranks.new_tensor([1.1, 1.2, 1.35, 1.6, 2, 3, math.inf])
        self._ks = torch.cat([ranks, wider.round()]).unique()
        self._gaps = torch.cat([gaps + 1e-4, gaps.new_tensor([math.inf])])

    def best(self, free: Collection[str]) -> _DecoderFit:
        """Brent's method finds the temperature, with the best cuts at each. Then k is refined."""
        tried = []

        def loss(temperature: float) -> float:
            laws = _Tempered(self.profiles, temperature, free)
            tried.append(_best(laws.fits(*self._candidates(laws, self._ks))))
            return -tried[-1].log_likelihood

        if "temperature" in free:
            brent = {"method": "bounded", "options": {"xatol": 0.003}}
            minimize_scalar(lambda log: loss(math.exp(log)), bounds=_LOG_TEMPERATURES, **brent)
        else:
            loss(self.declared["temperature"])
        fit = _best(tried)
        if "top_k" not in free:
            return fit
        laws = _Tempered(self.profiles, fit.settings["temperature"], free)
        return _best(laws.fits(*self._candidates(laws, self._ks_near(fit))))

    def blurred_cuts(self, sharp: _DecoderFit) -> Fault:
        """The declared cuts, as if they were made on logits that differ from these by some noise.

        Without this rival, another model behind the declared decoder passes for a wider cut.
        """
        laws = _Tempered(self.profiles, self.declared["temperature"], ())
        fits, outside = laws.blurred(*self._candidates(laws, self._ks))
        size = max(fits, key=fits.__getitem__)
        gain = (fits[size] - sharp.log_likelihood) / len(self.profiles.gaps)
        fault = Fault("outliers", form="blurred", details={"blur": f"{size:.1g}"})
        return replace(fault, observed=outside, expected=0.0, gain=gain)

    def profile_likelihood(
        self, free: tuple[str, ...], by_set: dict[tuple[str, ...], _DecoderFit], drop: float
    ) -> tuple[_DecoderFit, dict[str, tuple[float, float]]]:
        """The best fit of these settings, and each one's range in fits within `drop` nats of it.

        That includes fits of more settings, since one cut can stand in for part of another.
        """
        start = by_set[free]
        temperature = start.settings["temperature"]
        fits = self._around(temperature, free, start)
        for sign in (-1, 1) if "temperature" in free else ():
            for offset in _OFFSETS[4:]:
                more = self._around(temperature * math.exp(sign * offset), free, start)
                fits += more
                if _best(more).log_likelihood < _best(fits).log_likelihood - 2 * drop:
                    break
        best = _best(fits)
        fits += [fit for others, fit in by_set.items() if set(free) < set(others)]
        near = [fit for fit in fits if fit.log_likelihood >= best.log_likelihood - drop]
        bounds = {}
        for name in free:
            values = [fit.settings[name] for fit in near]
            low, high = min(values), max(values)
            if name != "top_k":  # the next values that were tried, so as not to end too soon
                tried = [fit.settings[name] for fit in fits]
                low = max((value for value in tried if value < low), default=low)
                high = min((value for value in tried if value > high), default=high)
            bounds[name] = low, high
        return best, bounds

    def _around(
        self, temperature: float, free: Collection[str], start: _DecoderFit
    ) -> list[_DecoderFit]:
        """Fits at this temperature, with each free cut moved in turn to either side of its best."""
        laws = _Tempered(self.profiles, temperature, free)
        factors = self._ks.new_tensor([0.0, *_OFFSETS, *(-each for each in _OFFSETS)]).exp()
        fits = laws.fits(*self._candidates(laws, self._ks_near(start)))
        best = _best(fits).settings
        for name in {"top_p", "min_p"} & set(free):
            cuts = {cut: factors.new_tensor([best[cut]]) for cut in _CUTS}
            cuts[name] = torch.cat([cuts[name] * factors, factors.new_tensor([PLAIN[name]])])
            fits += laws.fits(cuts["top_k"], cuts["top_p"][None].clamp_max(1), cuts["min_p"])
        return fits

    def _ks_near(self, fit: _DecoderFit) -> Tensor:
        factors = torch.linspace(-0.2, 0.2, 21, dtype=self._ks.dtype, device=self._ks.device).exp()
        near = (fit.settings["top_k"] * factors).round().clamp_min(1)
        return torch.cat([near, self._ks]).unique()

    def _candidates(self, laws: "_Tempered", ks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values of top-k, top-p and min-p to try. A cut that is not free has only its own."""
        k, p, min_p = (ks.new_tensor([self.declared[name]]) for name in _CUTS)
        k = ks if "top_k" in laws.free else k
        p = laws.best_top_p(k) if "top_p" in laws.free else p.expand(len(k))
        min_p = (-self._gaps / laws.temperature).exp() if "min_p" in laws.free else min_p
        return k, p[:, None], min_p


class _Tempered:
    """The laws at one temperature. Masses are relative to the most probable token's."""

    def __init__(self, profiles: Profiles, temperature: float, free: Collection[str]) -> None:
        self.temperature = temperature
        self._profiles = profiles
        self.free = free
        self._each = (profiles.gaps / -temperature).clamp_min_(-60).exp_()  # of one token
        self._masses = (self._each * profiles.counts).cumsum(1)  # to the end of each bin
        self._counts = profiles.counts.cumsum(1)
        self._log_own = (profiles.own_gaps / -temperature).clamp_min(-60)
        self._above = self._mass_of_top(profiles.own_ranks)

    def best_top_p(self, k: Tensor) -> Tensor:
        """For each k. Lowering p gains about −log p at each step, and loses at each new stray."""
        n = len(self._above)
        shares = self._above[:, :1] / self._mass_of_top(k.expand(n, -1))
        shares = shares.where(shares < 1, 0.0).topk(1 + int(3 * _STRAYS * n), dim=0).values
        strays = torch.arange(len(shares), device=k.device)[:, None]
        best = (math.log(_STRAYS) * strays - n * shares.clamp_min(1e-3).log()).argmax(0)
        return (shares.gather(0, best[None])[0] + 1e-6).clamp_max(1)

    def fits(self, k: Tensor, p: Tensor, min_p: Tensor) -> list[_DecoderFit]:
        """The likelihood of every combination of (K,) top-k, (K, P) top-p and (M,) min-p."""
        kept, is_inside = self._cut(k, p, min_p)
        own, above = self._log_own.exp(), self._above
        kept = kept.maximum(_per_step(above[:, 0] + own[:, 0]) * is_inside)
        whole = self._masses[:, -1] - own[:, 1:].sum(1)
        for mass, before in zip(own.T[1:], above.T[1:], strict=True):  # of tokens that never count
            kept = kept - _per_step(mass) * (_per_step(before + mass / 2) < kept)
        divisors = kept.where(is_inside, _per_step(whole / _STRAYS)).maximum(_per_step(own[:, 0]))
        totals = self._log_own[:, 0].double().sum() - divisors.log_().sum(0, dtype=torch.float64)
        grids = torch.broadcast_tensors(totals, k[:, None, None], p[..., None], min_p)
        return [
            _DecoderFit(total, dict(zip(PLAIN, (self.temperature, *cuts), strict=True)))
            for total, *cuts in zip(*(grid.flatten().tolist() for grid in grids), strict=True)
        ]

    def blurred(self, k: Tensor, p: Tensor, min_p: Tensor) -> tuple[dict[float, float], float]:
        """The log likelihood for each size s of noise, and the share of tokens outside the cuts.

        A token whose logit is m above the nearest cut is kept with chance Φ(m / s).
        """
        gaps, own_gaps = self._profiles.gaps, self._profiles.own_gaps
        both, count = torch.cat([own_gaps, gaps], 1), k.expand(len(gaps), -1)
        # How far each token's logit, and each bin's, may fall before some cut takes it.
        margins = -self.temperature * min_p.log() - both
        if k.isfinite():
            ends = torch.searchsorted(self._counts, torch.cat([count, count + 1], 1))
            edge = gaps.gather(1, ends.clamp_max(gaps.shape[1] - 1)).mean(1, keepdim=True)
            margins = margins.minimum(edge - both)
        if p < 1:
            above = self._masses - self._each * (self._profiles.counts + 1) / 2
            shares = torch.cat([self._above, above], 1) / self._mass_of_top(count)
            margins = margins.minimum(self.temperature * (p.logit() - shares.logit(1e-6)))
        fits, widths = {}, [own_gaps.shape[1], gaps.shape[1]]
        for size in _BLURS:
            chances = torch.special.ndtr(margins.nan_to_num(-math.inf) / size)
            of_own, of_bins = chances.clamp_min(_STRAYS).split(widths, 1)
            own = of_own * self._log_own.exp()
            whole = (of_bins * self._each * self._profiles.counts).sum(1) - own[:, 1:].sum(1)
            log_p = self._log_own[:, 0] + of_own[:, 0].log() - whole.maximum(own[:, 0]).log()
            fits[size] = float(log_p.double().sum())
        return fits, 1 - float(self._cut(k, p, min_p)[1].float().mean())

    def _cut(self, k: Tensor, p: Tensor, min_p: Tensor) -> tuple[Tensor, Tensor]:
        """(n, K, P, M): the mass that is kept, and whether the step's token is."""
        n, gaps = len(self._above), self._profiles.gaps
        top = self._mass_of_top(k.expand(n, -1))[..., None]
        nucleus = self._mass_of_top(self._count_to_reach((top * p).flatten(1))).view(n, *p.shape)
        widest = -self.temperature * min_p.log()
        bins = torch.searchsorted(gaps, widest.expand(n, -1).contiguous(), right=True)
        likely = self._masses.gather(1, (bins - 1).clamp_min(0))
        kept = nucleus.minimum(top)[..., None].minimum(likely[:, None, None])
        return kept, self._is_inside(k, p, top, widest)

    def _is_inside(self, k: Tensor, p: Tensor, top: Tensor, widest: Tensor) -> Tensor:
        """A declared cut gets the benefit of rounding, or a true one would seem to have strays."""
        profiles = self._profiles
        rank, gap, above = profiles.own_ranks[:, :1], profiles.own_gaps[:, :1], self._above[:, :1]
        share = p[None]
        if "top_k" not in self.free:
            rank = profiles.best_rank
        if "top_p" not in self.free:
            above = self._mass_of_top(profiles.best_rank)
            above = above - _WITHIN_A_BIN * self._log_own[:, :1].exp()
            share = (share.logit() + profiles.slack[..., None] / self.temperature).sigmoid()
        if "min_p" not in self.free:
            gap = gap - profiles.slack
        by_rank = (rank < k)[..., None] & ((above[..., None] < share * top) | (p == 1))
        return by_rank[..., None] & (gap <= widest)[:, None, None]

    def _mass_of_top(self, count: Tensor) -> Tensor:
        """Of so many of each step's likeliest tokens, and of any that tie with the last."""
        count = count.minimum(self._counts[:, -1:])
        bins = torch.searchsorted(self._counts, count.contiguous())
        beyond = (self._counts.gather(1, bins) - count) * self._each.gather(1, bins)
        # Otherwise a cut would seem to keep every tied token, and yet pay for only some of them.
        keeps_all = self._profiles.are_tied.gather(1, bins) & (count > 0)
        return self._masses.gather(1, bins) - beyond.masked_fill(keeps_all, 0)

    def _count_to_reach(self, mass: Tensor) -> Tensor:
        """The inverse of `_mass_of_top`, rounded up."""
        bins = torch.searchsorted(self._masses, mass.minimum(self._masses[:, -1:]))
        spare = (self._masses.gather(1, bins) - mass).clamp_min(0) / self._each.gather(1, bins)
        return (self._counts.gather(1, bins) - spare).ceil().clamp_min(1)


def _per_step(by_step: Tensor) -> Tensor:
    """(n,), to broadcast against the grid of cuts."""
    return by_step[:, None, None, None]


def _best(fits: list[_DecoderFit]) -> _DecoderFit:
    return max(fits, key=lambda fit: fit.log_likelihood)
