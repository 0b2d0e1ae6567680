"""The saved form of a fit: its data, its formulas and its estimates. The format is in docs/files.md."""

import datetime
import os
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfmm._files import read_archive, write_archive
from jfmm.analysis import formula
from jfmm.analysis.formula import Terms
from jfmm.analysis.frames import TimeAxis
from jfmm.analysis.schema import Covariate, Rows, Schema
from jfmm.core.arrays import Array
from jfmm.core.basis import BSpline

FORMAT, VERSION = "jfmm fit", 1
UNSAVED = "of your own"  # stands in for a covariance or an optimizer, which are code


class Saved(NamedTuple):
    schema: Schema
    rows: Rows
    bases: tuple[BSpline, BSpline]
    options: Mapping[str, Any]
    record: Mapping[str, Array]
    deviance: float  # recomputed on loading, to show that the pieces still belong together


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    schema, rows, terms = saved.schema, saved.rows, saved.schema.terms
    if unsafe := formula.unsafe_part(terms.all) or next(iter(schema.context), None):
        raise ValueError(
            f"This fit cannot be saved: loading runs no code, and {unsafe} is not a known transform. "
            "Add the transformed column to the data, and fit again."
        )
    subject, labels = pd.factorize(rows.subject)
    options = dict(saved.options)
    for name in ("covariance", "optimizer"):
        options[name] = options[name] if isinstance(options[name], str | None) else UNSAVED
    header = {
        "format": FORMAT,
        "version": VERSION,
        "formulas": [terms.formula, terms.random_formula, terms.constant_formula],
        "names": _pack([schema.subject, schema.time.name, schema.weights]),
        "origin": _pack(schema.time.origin),
        "covariates": [[name, _pack(each.levels), each.is_number] for name, each in schema.covariates.items()],
        "subjects": _pack(list(labels)),
        "index": _pack_index(rows.table_index),
        "periodic": saved.bases[0].periodic,
        "options": {name: np.asarray(value).tolist() for name, value in options.items()},
        "deviance": saved.deviance,
    }
    arrays = {"complete": rows.complete, "time": rows.time, "subject": subject, "weights": rows.weights}
    arrays |= {
        "domain": saved.bases[0].domain,
        "fixed_knots": saved.bases[0].knots,
        "random_knots": saved.bases[1].knots,
    }
    for i, (name, each) in enumerate(schema.covariates.items()):
        column = schema.table[name]
        arrays[f"column_{i}"] = (column if each.is_number else column.cat.codes).to_numpy()
    write_archive(path, header, {**arrays, **{f"fit_{name}": array for name, array in saved.record.items()}})


def read(path: str | os.PathLike[str]) -> Saved:
    header, arrays = read_archive(path, FORMAT, VERSION)
    terms = Terms(*header["formulas"])
    if unsafe := formula.unsafe_part(terms.all):
        raise ValueError(f"{path} was not loaded: its formula holds {unsafe}, which is not a known transform.")
    covariates = {name: Covariate(_unpack(levels), is_number) for name, levels, is_number in header["covariates"]}
    table = pd.DataFrame(index=range(len(arrays["time"])))
    for i, (name, each) in enumerate(covariates.items()):
        column = arrays[f"column_{i}"]
        table[name] = column if each.is_number else pd.Categorical.from_codes(column, each.levels)
    subject, time, weights = _unpack(header["names"])
    schema = Schema(terms, subject, TimeAxis(time, _unpack(header["origin"])), weights, covariates, table, {})
    labels = pd.Series(_unpack(header["subjects"]), dtype=object).to_numpy()[arrays["subject"]]
    index = _unpack_index(header["index"])
    rows = schema.fitted_rows(index, arrays["complete"], arrays["time"], labels, arrays["weights"])
    fixed, random = (
        BSpline(domain=arrays["domain"], knots=arrays[name], periodic=header["periodic"])
        for name in ("fixed_knots", "random_knots")
    )
    record = {name.removeprefix("fit_"): array for name, array in arrays.items() if name.startswith("fit_")}
    return Saved(schema, rows, (fixed, random), header["options"], record, header["deviance"])


def _pack(value: Any) -> Any:
    """A label as JSON. What JSON lacks becomes an object whose one key names its type."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_pack(each) for each in value] if isinstance(value, list) else {"tuple": _pack(list(value))}
    if isinstance(value, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return {"datetime": [stamp.isoformat(), getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)]}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Interval):
        return {"interval": _pack([value.left, value.right, value.closed])}
    if isinstance(value, datetime.date | uuid.UUID):
        return {"uuid" if isinstance(value, uuid.UUID) else "date": str(value)}
    raise ValueError(
        f"This fit cannot be saved: an id, a level or the index holds {value!r}, of type {type(value).__name__}. "
        "Convert it to text, and fit again."
    )


def _unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    readers: dict[str, Any] = {
        "tuple": tuple,
        "datetime": lambda pair: pd.Timestamp(pair[0]).tz_convert(pair[1]) if pair[1] else pd.Timestamp(pair[0]),
        "timedelta": pd.Timedelta,
        "interval": lambda ends: pd.Interval(*ends),
        "date": datetime.date.fromisoformat,
        "uuid": uuid.UUID,
    }
    return readers[kind](_unpack(content))


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"names": _pack(list(index.names)), "range": [index.start, index.stop, index.step]}
    return {"names": _pack(list(index.names)), "values": _pack(index.tolist())}


def _unpack_index(packed: Mapping[str, Any]) -> pd.Index:
    index = pd.RangeIndex(*packed["range"]) if "range" in packed else pd.Index(_unpack(packed["values"]))
    return index.set_names(_unpack(packed["names"]))
