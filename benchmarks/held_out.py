"""Held-out error and coverage on five public data sets: python benchmarks/held_out.py FOLDER

FOLDER holds the long CSV files named below, each with `id` for the subject.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jfmm

SETS = {
    "fev1": ("fev1_smoking.csv", "fev1 ~ smoker", "time"),
    "cortisol": ("cortisol_horm.csv", "conc ~ I(type == 'cushing')", "time"),
    "cd4": ("cd4_timereg.csv", "cd4 ~ precd4", "visit"),
    "growth": ("growth_berkeley.csv", "height ~ sex", "age"),
    "gait": ("gait.csv", "knee ~ 1", "time"),
}


def split(data: pd.DataFrame, time: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hold out a fifth of the rows, but no subject's only row and no time outside the other rows'."""
    by_subject = data.groupby("id", sort=False)
    held = ((by_subject.cumcount() + by_subject.ngroup()) % 5 == 0) & (by_subject[time].transform("size") > 1)
    held &= data[time].between(data[time][~held].min(), data[time][~held].max())
    return data[~held], data[held]


def held_out_scores(folder: Path, name: str) -> dict[str, float]:
    file, formula, time = SETS[name]
    kept, held = split(pd.read_csv(folder / file), time)
    found = jfmm.fit(formula, kept, subject="id", time=time).predict(held, kind="observation")
    y = held[formula.split()[0]]
    miss = np.maximum(found.lower - y, 0) + np.maximum(y - found.upper, 0)
    return {
        "rmse": np.sqrt(np.mean((found.estimate - y) ** 2)),
        "coverage": np.mean(miss == 0),
        "score": np.mean(found.upper - found.lower + 40 * miss),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(pd.DataFrame({name: held_out_scores(Path(sys.argv[1]), name) for name in SETS}).T.round(4))
