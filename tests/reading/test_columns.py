"""A column of an unusual type is read like its ordinary twin."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import fit, visits
from numpy.testing import assert_allclose, assert_array_equal

from jfmm.reading.formula import Terms
from jfmm.reading.intake import learn
from jfmm.reading.roles import Roles

DATA = visits()
HOLE = np.arange(len(DATA)) == 7
WITH_NAN = pd.arrays.ArrowExtensionArray(pa.array(np.where(HOLE, np.nan, DATA.x)))


def read(data, formula="y ~ x", weights=None):
    return learn(Terms(formula), data, Roles("id", weights=weights), "t", "drop")


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("x", WITH_NAN),
        ("y", WITH_NAN),
        ("t", WITH_NAN),
        ("id", WITH_NAN),
        ("x", pd.arrays.FloatingArray(np.where(HOLE, np.nan, DATA.x), HOLE & False)),
        ("x", np.ma.array(DATA.x, mask=HOLE)),
        ("x", list(np.ma.array(DATA.x, mask=HOLE))),
        ("x", np.ma.array(DATA.group.to_numpy(str), mask=HOLE)),
        ("id", np.ma.array(DATA.id + 2**62, mask=HOLE)),
        ("x", pl.Series(np.where(HOLE, None, DATA.group).tolist(), dtype=pl.Enum(["a", "b", "c"]))),
    ],
)
def test_a_missing_value_of_any_type_drops_its_row(name, column):
    with pytest.warns(UserWarning, match=rf"Dropped 1 of 180 rows.*\({name}: 1\)"):
        rows = read({**DATA, name: column})[1]
    assert_array_equal(rows.complete, ~HOLE)
    assert len(set(rows.subject)) == 30


def test_an_enum_is_a_categorical():
    levels = ["c", "unused", "a", "b"]
    data = pl.from_pandas(DATA).cast({"group": pl.Enum(levels)})
    schema, rows = read(DATA.assign(group=pd.Categorical(DATA.group, levels)), "y ~ group")
    found = read(data, "y ~ group")
    assert found[0].names("x") == schema.names("x") == ["Intercept", "group[T.a]", "group[T.b]"]
    assert_array_equal(found[1].x, rows.x)
    assert_array_equal(schema.read(data[:3], "new", "x").x, rows.x[:3])


TICKS = pd.to_timedelta((DATA.t * 40_000).round(), unit="ns")
STAMPS = pd.Timestamp("2024-05-01 12:00", tz="Asia/Tokyo") + TICKS


@pytest.mark.parametrize("times", [TICKS, STAMPS])
@pytest.mark.parametrize("convert", [pd.Series, pl.from_pandas, pa.array])
def test_nanoseconds_come_back(times, convert):
    schema, rows = read({**DATA, "t": convert(times)})
    assert schema.time.decode(rows.time).tolist() == times.tolist()


def test_close_times_fit_like_numbers():
    found = fit(DATA.assign(t=STAMPS)).coefficients()
    expected = fit(DATA.assign(t=TICKS.astype(int))).coefficients()
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-5)
    assert (found.time - STAMPS.min()).astype(int).tolist() == expected.time.round().tolist()


@pytest.mark.parametrize("name", ["self", "", "(weights)"])
def test_weights_of_any_name(name):
    assert_array_equal(read({**DATA, name: DATA.id + 1}, weights=name)[1].weights, DATA.id + 1)
