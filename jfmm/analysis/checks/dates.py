"""A shock at each time that all subjects share, such as a day's weather. A larger basis would only chase it."""

import numpy as np

from jfmm.analysis.checks.agreement import UNDERSTATED, excess, is_shared
from jfmm.analysis.checks.evidence import CHANCE, Evidence, Verdict

MANY_TIMES = 40  # with fewer, one doubling of the basis gives each its own value
MANY_SHOCKS = 20  # fewer are the mean's own detail
# The share of the dates' excess that the differences of neighbours keep. A smooth miss leaves them little.
ABRUPT = 0.4


def dates(evidence: Evidence) -> Verdict:
    passed = Verdict(True, "Subjects share no shock at each time that the model leaves out.")
    times, date = np.unique(evidence.rows.time, return_inverse=True)
    if len(times) <= MANY_TIMES or not is_shared(evidence, date):
        return passed
    found = excess(evidence, np.ones((len(date), 1)), date)
    if found.chance > CHANCE or found.ratio < UNDERSTATED or found.degrees < MANY_SHOCKS:
        return passed
    of_neighbours = excess(evidence, (-1.0) ** date[:, None], date // 2)
    if of_neighbours.ratio - 1 < ABRUPT * (found.ratio - 1):
        return passed
    name = evidence.state.schema.time.name
    advice = f'Give the occasions their own column, such as data["date"] = data[{name!r}], and pass crossed="date".'
    if evidence.state.design.fixed_basis.periodic:
        advice += " If the rows come from several periods, such as years, that column must tell those apart too."
    # A basis grows only while this check passes, so what a grown one leaves is more likely detail in the mean.
    has_grown = evidence.state.design.fixed_basis.size > MANY_TIMES
    if has_grown:
        advice = f"If it is detail in the mean, as in a spectrum, pass a larger fixed_size. If not: {advice}"
    return Verdict(
        False,
        f"Subjects share a shock at each value of {name!r}, as they would each day's weather, so a standard error "
        f"can be {found.ratio**0.5:.1f} times too small.",
        advice,
        is_symptom=has_grown,
    )
