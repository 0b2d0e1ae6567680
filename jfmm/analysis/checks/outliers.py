"""Rows that do not belong: a code for a missing value, a value far from all others, or an extreme residual."""

import numpy as np
from scipy import special

from jfmm.analysis.checks.basis import basis
from jfmm.analysis.checks.evidence import CHANCE, Evidence, Verdict, limit
from jfmm.analysis.checks.levels import levels
from jfmm.analysis.checks.response import response
from jfmm.analysis.families import COUNTS

# What files hold in place of a missing value, with either sign.
_NINES = 10.0 ** np.arange(2, 10) - 1
_CODES = np.concatenate([_NINES, _NINES - 1, _NINES - 2, _NINES / 9 * 8, _NINES / 9 * 7, _NINES + 0.9, _NINES + 0.99])
CODES = np.concatenate([_CODES, -_CODES, [-1, -7, -8, -9]])
# A gap, in ranges of the other values, that sets a value apart. Doses and incomes are more skewed than times.
FAR_TIME, FAR_VALUE = 3.0, 20.0
FEW = 0.1  # the share of rows above which far values that are no code are taken as part of the design
EXTREME = 5.0  # sds, below which real noise, which is never quite normal, would fail most large data sets
NEGLIGIBLE = 1e-3  # of the response's sd. Without noise, even the basis's own error would be many noise sds.
LISTED = 5  # rows named in a finding


def outliers(evidence: Evidence) -> Verdict:
    if strays := _strays(evidence):
        advice = "Correct those rows, or if the value is a code for missing, set it to NaN. Then fit again."
        return Verdict(False, " ".join(strays), advice)
    rows, name = evidence.rows, evidence.state.response_name
    if evidence.family == "student":
        return Verdict(True, "No value is far from all others, and the family allows for large residuals.")
    size = np.abs(evidence.standardised) / evidence.scale
    if evidence.family in COUNTS:
        if size.max() > (bound := limit(2 * len(size))):  # a small count is skewed, so ask its own distribution
            size = np.minimum(size, np.abs(evidence.quantile_residuals(0.5)) / evidence.scale)
    else:  # the scale is itself estimated, about as well as an sd from half of the rows
        bound = max(EXTREME, -special.stdtrit(len(size) / 2, CHANCE / len(size) / 2))
        size = size * (np.abs(rows.y - evidence.held_out) > NEGLIGIBLE * np.std(rows.y))
    extreme = np.flatnonzero(size > bound)
    if not extreme.size:
        return Verdict(True, f"The largest leave-one-out residual is {size.max():.1f} sd.")
    # An outlier drags its curve away from the curve's other rows, so name only the worst of each.
    extreme = extreme[np.argsort(-size[extreme])]
    extreme = extreme[np.sort(np.unique(evidence.curve[extreme], return_index=True)[1])]
    worst = extreme[:LISTED]
    listed = ", ".join(
        f"row {label!r} ({rows.y[row]:.6g}, {size[row]:.0f} sd)" for label, row in zip(evidence.labels(worst), worst)
    )
    family = {"gaussian": "student", "poisson": "negative_binomial"}.get(evidence.family)
    advice = "Correct or remove those rows." + (f' If they are real, pass family="{family}".' if family else "")
    if causes := [check.__name__ for check in (levels, response, basis) if not check(evidence).passed]:
        advice = f"First mend {causes[0]!r}, which may be the cause. If these remain: {advice}"
    finding = f"In {len(extreme)} curve(s), {name!r} is far from what the other rows predict. The worst: {listed}."
    return Verdict(False, finding, advice)


def _strays(evidence: Evidence) -> list[str]:
    """A sentence for each column with values that lie apart. The fit bends to them, so residuals may show nothing."""
    schema, rows, found = evidence.state.schema, evidence.rows, []
    # A transform, or a family for counts, may be there to tame far values. Then only codes count.
    plain = schema.names("x") + ([] if evidence.family != "gaussian" else schema.names("y"))
    columns = {
        name: (schema.table[name].to_numpy(), FAR_VALUE if name in plain else np.inf)
        for name, covariate in schema.covariates.items()
        if covariate.levels is None
    }
    # Curves that repeat are the same in any period, however far from the others.
    columns[schema.time.name] = rows.time, np.inf if evidence.state.design.fixed_basis.periodic else FAR_TIME
    for name, (values, far) in columns.items():
        if (stray := np.flatnonzero(_apart(values, far))).size:
            distinct = np.unique(values[stray])[:LISTED]
            show = evidence.when if name == schema.time.name else "{:g}".format
            others = np.delete(values, stray)
            found.append(
                f"{name!r} is {' or '.join(map(show, distinct))} in {len(stray)} row(s), such as "
                f"{evidence.labels(stray[:LISTED])}, and otherwise from {show(others.min())} to {show(others.max())}."
            )
    return found


def _apart(values: np.ndarray, far: float) -> np.ndarray:
    """Which values are codes further from the others than those range, or are a few beyond a gap of `far` ranges."""
    ordered = np.sort(values)
    ordered = ordered[~np.isin(ordered, CODES)]
    if not ordered.size or ordered[0] == ordered[-1]:
        return np.zeros(len(values), dtype=bool)
    few = int(FEW * len(ordered))
    gaps, low, high = np.diff(ordered), ordered[0], ordered[-1]
    below, above = ordered[:-1] - low, high - ordered[1:]  # the range on each side of each gap
    place = np.arange(len(gaps))
    if (cut := np.flatnonzero((place < few) & (above > 0) & (gaps / far > above))).size:
        low = ordered[cut[-1] + 1]
    if (cut := np.flatnonzero((place >= len(gaps) - few) & (below > 0) & (gaps / far > below))).size:
        high = ordered[cut[0]]
    return (values < 2 * low - high) | (values > 2 * high - low)
