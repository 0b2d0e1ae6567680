"""A binary response that keeps its value for long runs, which the fit takes for steep curves.

Of three rows in a row that are not all alike, the odd one is as often the middle as either end, if the rows are
independent and the curve is flat. In runs it is hardly ever the middle.
"""

import numpy as np
from scipy import special

from jfmm.analysis.checks.evidence import Evidence, Verdict, limit
from jfmm.analysis.simulation import fixed_part
from jfmm.arrays import is_binary

FEW = 0.5  # of the lone values that the population curve implies
OVERLAP = 2.0  # the variance of their count, over that of triples that share no row


def runs(evidence: Evidence) -> Verdict:
    passed = Verdict(True, "The response has no longer runs than the model allows.")
    if not is_binary(evidence.family.name, evidence.rows.trials):
        return passed
    order = np.lexsort((evidence.rows.time, evidence.curve))
    curve = evidence.curve[order]
    triples = order[np.flatnonzero(curve[2:] == curve[:-2])[:, None] + np.arange(3)]
    triples = triples[np.ptp(evidence.rows.y[triples], axis=1) > 0]
    y = evidence.rows.y[triples]
    odd = y.sum(axis=1, keepdims=True) == 1  # whether the odd value is the success
    link = fixed_part(evidence.state) + evidence.rows.offsets  # the units' own curves have bent to the runs
    chance = special.softmax(np.where(odd, 1, -1) * link[triples], axis=1)[:, 1]
    lone = np.sum(y[:, 0] == y[:, 2])
    expected = chance.sum()
    if lone >= FEW * expected or expected - lone < limit() * np.sqrt(OVERLAP * chance @ (1 - chance)):
        return passed
    # In runs of mean length m, a share of about 1/2m of these triples have the odd value in the middle.
    step = int(np.clip(len(y) / max(lone, 1) / 2, 2, max(np.median(np.bincount(curve)) // 4, 2)))
    return Verdict(
        False,
        f"{evidence.state.response_name!r} keeps its value in long runs: it has {lone} lone values, where "
        f"independent rows would have {expected:.0f}. The fit takes that serial dependence for steep curves.",
        "Sum the successes over a subject's trials at each time, and pass their number as trials=, which allows "
        f"serial noise. Without trials, keep one row in {step} of each curve.",
    )
