"""What a fitted model cannot absorb, in the user's own terms, with the call that mends it.

A check is one file, with a function of the same name that maps the `Evidence` to a `Verdict`. It
fails only on a departure that is both too large for chance and large enough to matter, since with
many rows every model is wrong.
"""

import pandas as pd

from jfmm.analysis.checks.basis import basis, dependence, largest_size
from jfmm.analysis.checks.evidence import Evidence
from jfmm.analysis.checks.levels import levels
from jfmm.analysis.checks.outliers import outliers
from jfmm.analysis.checks.response import response
from jfmm.analysis.checks.spread import spread
from jfmm.analysis.checks.subjects import subjects
from jfmm.analysis.state import State
from jfmm.backend import printable

__all__ = ["Evidence", "ModelWarning", "basis", "dependence", "largest_size", "table"]

# In the order of the table. The warnings and the summary follow from it.
CHECKS = (outliers, levels, response, spread, subjects, basis)


class ModelWarning(UserWarning):
    """A check of the fitted model failed, so its intervals may not hold.

    `Fit.checks` has the details.
    """


def table(state: State) -> pd.DataFrame:
    evidence = Evidence(state)
    verdicts = [check(evidence) for check in CHECKS]
    columns = {
        "passed": [verdict.passed for verdict in verdicts],
        "finding": [printable(verdict.finding) for verdict in verdicts],
        "advice": [printable(verdict.advice) for verdict in verdicts],
    }
    return pd.DataFrame(columns, pd.Index([check.__name__ for check in CHECKS], name="check"))
