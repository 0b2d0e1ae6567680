"""Whether groups of rows depart from the fit together."""

import numpy as np
import pytest
from cases import fit, visits
from numpy.testing import assert_allclose
from planted import state_of

from jfmm.analysis.checks import Evidence, agreement


@pytest.mark.parametrize(("count", "error"), [(2, 1e-8), (3, 1e-8), (8, 1e-8), (12, 0.1), (30, 0.1)])
def test_the_expected_scores_are_each_groups_own(count, error):
    evidence = Evidence(state_of(fit(visits(subjects=60))))
    group = np.arange(360) % count
    columns = agreement.time_shapes(evidence)
    exact = sum(evidence.probe.information(columns * (group == each)[:, None]) for each in range(count))
    assert_allclose(np.diag(agreement.scores(evidence, columns, group).expected), np.diag(exact), rtol=error)
