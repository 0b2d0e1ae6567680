"""What subjects share and the model takes as each one's own: items that were given as nested, or dates."""

import numpy as np
import pandas as pd

from jfmm.analysis.checks.agreement import excess, time_shapes
from jfmm.analysis.checks.evidence import CHANCE, Evidence, Verdict

UNDERSTATED = 2.0  # the ratio of variances at which a 95% interval covers 83%
MANY_TIMES = 40  # with fewer, one doubling of the basis gives each its own value
MANY_SHOCKS = 20  # fewer are the mean's own detail
# The share of the dates' excess that the differences of neighbours keep. A smooth miss leaves them little.
ABRUPT = 0.4


def sharing(evidence: Evidence) -> Verdict:
    verdicts = [_items(evidence, name, labels) for name, labels in _nested_labels(evidence).items()]
    failed = [verdict for verdict in (*verdicts, shared_dates(evidence)) if verdict is not None]
    return failed[0] if failed else Verdict(True, "Subjects share no item and no date that the model leaves out.")


def _nested_labels(evidence: Evidence) -> dict[object, np.ndarray]:
    names = evidence.state.schema.roles.nested
    return {name: pd.factorize(labels)[0] for name, labels in zip(names, evidence.rows.labels[1:])}


def _is_shared(evidence: Evidence, group: np.ndarray) -> bool:
    """Whether a group has, on average, well over one subject."""
    pairs = len(np.unique(group * (evidence.subject.max() + 1) + evidence.subject))
    return bool(pairs >= 1.5 * (group.max() + 1))


def _items(evidence: Evidence, name: object, item: np.ndarray) -> Verdict | None:
    if not _is_shared(evidence, item):
        return None
    found = excess(evidence, time_shapes(evidence), item)
    if found.chance > CHANCE or found.ratio < UNDERSTATED:
        return None
    return Verdict(
        False,
        f"Different subjects' curves are alike where they have the same {name!r}, so a standard error can be "
        f"{found.ratio**0.5:.1f} times too small.",
        f"If its labels mean the same for all subjects, move {name!r} from nested= to crossed=. If they are "
        "conditions, or count up in time, add it to the formula.",
    )


def shared_dates(evidence: Evidence) -> Verdict | None:
    """None unless each time has a shock of its own, which a larger basis would only chase."""
    times, date = np.unique(evidence.rows.time, return_inverse=True)
    if len(times) <= MANY_TIMES or not _is_shared(evidence, date):
        return None
    found = excess(evidence, np.ones((len(date), 1)), date)
    if found.chance > CHANCE or found.ratio < UNDERSTATED or found.degrees < MANY_SHOCKS:
        return None
    of_neighbours = excess(evidence, (-1.0) ** date[:, None], date // 2)
    if of_neighbours.ratio - 1 < ABRUPT * (found.ratio - 1):
        return None
    name = evidence.state.schema.time.name
    return Verdict(
        False,
        f"Subjects share a shock at each value of {name!r}, as they would each day's weather, so a standard error "
        f"can be {found.ratio**0.5:.1f} times too small.",
        f'Give the occasions a column of their own, such as data["date"] = data[{name!r}], and pass crossed="date".',
    )
