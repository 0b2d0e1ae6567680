"""A table of the wrong shape is told so."""

import numpy as np
import pytest
from cases import fit, visits

from jfmm.reading import Roles, Terms, learn

DATA = visits(subjects=10, rows=6).assign(step=np.arange(60) % 6)
MATRIX = DATA.y.to_numpy().reshape(10, 6)
SUBJECTS = DATA[["id", "x"]][::6].reset_index(drop=True)
WIDE = SUBJECTS.assign(**{f"y_{j}": MATRIX[:, j] for j in range(6)})


@pytest.mark.parametrize(
    ("data", "time"),
    [
        (WIDE, "t"),
        (WIDE, np.arange(6)),
        (WIDE, range(6)),
        (WIDE, list(WIDE)[2:]),
        (DATA.pivot(index=["id", "x"], columns="step", values="y").reset_index(), "t"),
        ({**SUBJECTS, "y": MATRIX, "t": MATRIX}, "t"),
        (SUBJECTS.assign(y=list(MATRIX), t=list(MATRIX)), "t"),
    ],
)
def test_a_wide_table(data, time):
    with pytest.raises(ValueError, match="must be long"):
        fit(data, time=time)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (DATA.id**2, {}, "subject in 'id'"),
        (DATA.id % 2, {"family": "binomial"}, "subject in 'id'"),
        (np.arange(60) // 3, {"nested": "half"}, "curve of 'id:half'"),
    ],
)
def test_a_response_that_never_changes_over_time(y, options, message):
    with pytest.raises(ValueError, match=f"'y' is constant within each {message}"):
        fit(DATA.assign(y=y, half=DATA.step // 3), **options)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_row_for_each_subject_is_not_called_constant(family):
    data = DATA.assign(id=np.arange(60), y=DATA.step % 2)
    rows = learn(Terms("y ~ x"), data, Roles("id", family=family), "t", "drop")[1]
    assert len(rows.y) == 60


def test_a_few_subjects_may_keep_their_value():
    data = DATA[(DATA.step == 0) | (DATA.id < 2)].assign(y=DATA.id % 2)
    rows = learn(Terms("y ~ x"), data, Roles("id", family="binomial"), "t", "drop")[1]
    assert len(rows.y) == 20
