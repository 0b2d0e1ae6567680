import numpy as np
import pandas as pd
import pytest
from held_out import SETS, held_out_scores

import jfmm

# The held-out RMSE and interval score of mgcv's bam.
MGCV = {
    "fev1": (0.2343, 1.307),
    "cortisol": (0.4227, 2.608),
    "cd4": (5.724, 29.95),
    "growth": (0.5676, 3.564),
    "gait": (2.501, 12.97),
}


def test_held_out_rows(real_data):
    scores = pd.DataFrame({name: held_out_scores(real_data, name) for name in SETS}).T
    ratios = scores[["rmse", "score"]] / np.array([MGCV[name] for name in SETS])
    assert scores.coverage.between(0.91, 0.98).all(), scores
    assert (ratios <= 1.05).all(axis=None), ratios
    assert (np.exp(np.log(ratios).mean()) <= 0.98).all(), ratios


@pytest.mark.parametrize("name", ["smoking.txt", "smoking.dta", "smoking.sas7bdat"])
def test_the_files_as_distributed(real_data, name):
    path, columns = real_data / "raw" / name, ["id", "smoker", "time", "fev1"]
    if name.endswith("txt"):
        data = pd.read_csv(path, sep=r"\s+", skiprows=46, names=columns)
    else:
        data = (pd.read_stata if name.endswith("dta") else pd.read_sas)(path).rename(columns=str.lower)
    found, expected = (
        jfmm.fit("fev1 ~ smoker", each, subject="id", time="time").predict()
        for each in (data, pd.read_csv(real_data / "fev1_smoking.csv"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
