"""A response that the family does not suit."""

import numpy as np

from jfmm.analysis.checks.evidence import CLIP, FLOOR, Evidence, Verdict, limit
from jfmm.model import Linked

# Their share at which a normal curve would put a visible part of the counts below zero.
ZEROS = 0.05
# The ratio of noise sds, high fits over low, at which the high ones' 95% intervals cover 90%.
GROWTH = 1.5
DISPERSION = 1.3  # the ratio of variances at which a 95% interval covers about 91%
FOR_COUNTS = 'family="poisson" or "negative_binomial", or for counts out of a total "binomial" with trials='


def response(evidence: Evidence) -> Verdict:
    if isinstance(evidence.family, Linked):
        return _dispersion(evidence, evidence.family)
    y = evidence.rows.y
    name = evidence.state.response_name
    low = y.min()
    high = y.max()
    if np.all((y == low) | (y == high)):
        recode = "" if (low, high) == (0, 1) else "Code it as 0 and 1. "
        finding = f"{name!r} is only {low:g} or {high:g}."
        return Verdict(False, finding, f'{recode}Pass family="binomial".')
    zeros = np.mean(y == 0)
    if _are_counts(y) and zeros >= ZEROS:
        finding = f"{name!r} holds counts, and {zeros:.0%} of them are zero."
        return Verdict(False, finding, f"Pass {FOR_COUNTS}.")
    return _growth(evidence)


def _are_counts(y: np.ndarray) -> bool:
    return bool(y.min() >= 0 and np.all(y == np.round(y)))


def _growth(evidence: Evidence) -> Verdict:
    """Noise that grows with the fitted value."""
    size = np.abs(evidence.clipped)[np.argsort(evidence.held_out)]
    third = max(len(size) // 3, 1)
    ratio = size[-third:].mean() / max(size[:third].mean(), FLOOR)
    trend = (size - size.mean()) * np.linspace(-1, 1, len(size))
    finding = f"The noise sd in the highest third of the fitted values is {ratio:.2g} times that in the lowest."
    if ratio < GROWTH or trend.sum() < limit() * np.linalg.norm(trend):
        return Verdict(True, finding)

    name = evidence.state.response_name
    advice = f"Fit np.log({name})"
    if evidence.rows.y.min() <= 0:
        advice = f"Fit a root or a shifted logarithm of {name!r}, or pass weights="
    if _are_counts(evidence.rows.y):
        advice += f", or pass {FOR_COUNTS}"
    return Verdict(False, finding, f"{advice}.")


def _dispersion(evidence: Evidence, family: Linked) -> Verdict:
    """Counts that vary more than their family allows."""
    advice = family.overdispersion_advice(evidence.rows.totals)
    if advice is None:
        return Verdict(True, "The family leaves no room for overdispersion.")
    excess = np.minimum(evidence.standardised**2, CLIP**2) - 1
    ratio = 1 + excess.mean()
    finding = f"{evidence.state.response_name!r} varies {ratio:.2g} times as much as the family allows"
    if ratio < DISPERSION or excess.sum() < limit() * np.linalg.norm(excess):
        return Verdict(True, f"{finding}.")
    return Verdict(False, f"{finding}: it is overdispersed.", advice)
