"""The saved form of a fit: its data, its formulas and its estimates. The format is in docs/files.md."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfmm.analysis.storage.json_labels import pack, pack_index, unpack, unpack_index
from jfmm.archive import read_archive, write_archive
from jfmm.arrays import checked_options
from jfmm.design import BSpline
from jfmm.reading import Covariate, OldRules, Roles, Rows, Rules, Schema, Terms, TimeAxis, safety

FORMAT, VERSION = "jfmm fit", 3
UNSAVED = "of your own"  # stands in for a covariance or an optimizer, which are code
ROLES = ("nested", "crossed", "offset", "trials", "family")
BEFORE_VERSION_3: dict[str, Any] = {name: Roles._field_defaults[name] for name in ROLES}
BEFORE_VERSION_3 |= {"level_formulas": [], "units": [], "falls": None}
MAX_LEVELS = 64
OPTIONS = {"covariance", "method", "optimizer", "lam", "eta", "max_steps", "noise"}


class Saved(NamedTuple):
    schema: Schema
    rows: Rows
    bases: tuple[BSpline, BSpline]
    options: Mapping[str, Any]
    record: Mapping[str, np.ndarray]
    deviance: float  # recomputed on loading, to show that the pieces still belong together
    falls: Mapping[str, float] | None

    @property
    def faults(self) -> list[str]:
        """Where the formula of an old file meant something else than it says."""
        return list(self.schema.rules.faults) if isinstance(self.schema.rules, OldRules) else []


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    schema, rows, terms = saved.schema, saved.rows, saved.schema.terms
    if unsafe := next((factor for factor in terms.factors.values() if not safety.is_safe(factor)), None):
        raise ValueError(
            f"This fit cannot be saved: loading runs no code, and {unsafe.label} is not a known transform. "
            "Add the transformed column to the data, and fit again."
        )
    roles, (codes, labels) = schema.roles, zip(*map(pd.factorize, rows.labels))
    options = dict(saved.options)
    for name in ("covariance", "optimizer"):
        options[name] = options[name] if isinstance(options[name], str | None) else UNSAVED
    header = {
        "format": FORMAT,
        "version": VERSION,
        "formulas": [terms.formula, terms.random_formulas[0], terms.constant_formula],
        "level_formulas": terms.random_formulas[1:],
        "formula_rules": 1 if isinstance(schema.rules, OldRules) else 2,
        "names": pack([schema.subject, schema.time.name, roles.weights]),
        **{name: pack(getattr(roles, name)) for name in ROLES},
        "origin": pack(schema.time.origin),
        "covariates": [[name, pack(each.levels), *each[1:]] for name, each in schema.covariates.items()],
        "subjects": pack(list(labels[0])),
        "units": [pack(list(each)) for each in labels[1:]],
        "index": pack_index(rows.table_index),
        "periodic": bool(saved.bases[0].periodic),
        "options": {name: np.asarray(value).tolist() for name, value in options.items()},
        "deviance": saved.deviance,
        "falls": None if saved.falls is None else {kind: float(fall) for kind, fall in saved.falls.items()},
    }
    arrays = {"complete": rows.complete, "time": rows.time, **dict(zip(_label_entries(roles), codes))}
    arrays |= {name: getattr(rows, name) for name in _value_entries(roles)}
    arrays |= {
        "domain": saved.bases[0].domain,
        "fixed_knots": saved.bases[0].knots,
        "random_knots": saved.bases[1].knots,
    }
    for i, (name, each) in enumerate(schema.covariates.items()):
        column = schema.table[name]
        if each.levels is not None and not each.is_outcome:
            place = {level: j for j, level in enumerate(each.levels)}
            column = column.map(place.get) if each.is_number else column.cat.codes
        arrays[f"column_{i}"] = column.to_numpy(int if each.is_outcome else None)
    arrays |= {f"fit_{name}": array for name, array in saved.record.items()}
    try:  # now, while the user still has the fit
        restore(json.loads(json.dumps(header)), {name: np.asarray(array) for name, array in arrays.items()})
    except ValueError as error:
        raise ValueError(
            f"This fit cannot be saved, since it would not load: {str(error).rstrip('.')}. "
            "Put plain numbers or text in the data, and fit again."
        ) from error
    write_archive(path, header, arrays)


def _label_entries(roles: Roles) -> list[str]:
    return [f"level_{i}" if i else "subject" for i in range(len(roles.levels))]


def _value_entries(roles: Roles) -> list[str]:
    return ["weights", *(name for name in ("offset", "trials") if getattr(roles, name) is not None)]


def read(path: str | os.PathLike[str]) -> tuple[Mapping[str, Any], Mapping[str, np.ndarray]]:
    """The header and the arrays, for `restore`."""
    return read_archive(path, FORMAT, VERSION)


def restore(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Saved:
    header = header if header["version"] > 2 else {**header, **BEFORE_VERSION_3}
    covariates = {name: Covariate(unpack(levels), *flags) for name, levels, *flags in header["covariates"]}
    old = OldRules(covariates) if header["version"] == 1 or header["formula_rules"] == 1 else None
    subject, time, weights = unpack(header["names"])
    roles = Roles(subject, weights=weights, **{name: unpack(header[name]) for name in ROLES})
    checked_options(None, "reml", family=roles.family)
    formula, random, constant = header["formulas"]
    randoms = [random, *header["level_formulas"]]
    if any(len(text or "") > safety.MAX_TEXT for text in (formula, "".join(set(randoms)), constant)):
        raise ValueError(f"a formula is longer than {safety.MAX_TEXT} characters")
    if len(randoms) != len(roles.random_formulas(random)) or len(header["units"]) != len(roles.levels) - 1:
        raise ValueError("it is damaged: its levels, their labels and their formulas differ in number")
    if len(randoms) > MAX_LEVELS:
        raise ValueError(f"it has more than {MAX_LEVELS} levels")
    terms = Terms(formula, randoms, constant, covariates, review=old.review if old else safety.require_safe)

    index, complete = unpack_index(header["index"]), arrays["complete"]
    per_row = ["time", *_label_entries(roles), *_value_entries(roles), *(f"column_{i}" for i in range(len(covariates)))]
    shapes = {arrays[name].shape for name in per_row}
    if complete.dtype != bool or complete.shape != (len(index),) or shapes != {(complete.sum(),)} or not complete.any():
        raise ValueError("it is damaged: its columns differ in length")
    if not set(terms.columns_of(terms.all)) <= set(covariates) or not set(header["options"]) <= OPTIONS:
        raise ValueError("it is damaged: it names a column that it lacks, or an unknown option")
    numbers = (level for each in covariates.values() if each.is_number for level in each.levels or ())
    if not all(isinstance(level, int | float) for level in numbers):
        raise ValueError("it is damaged: a numeric column's levels are not numbers")
    columns = {}
    for i, (name, each) in enumerate(covariates.items()):
        column = arrays[f"column_{i}"]
        is_coded = each.levels is not None and not (each.is_number and header["version"] == 1)
        columns[name] = each.from_codes(column) if is_coded else column
    table = pd.DataFrame(columns, pd.RangeIndex(complete.sum()))
    axis = TimeAxis(time, unpack(header["origin"])).fine_enough_for(arrays["time"])
    units = (pd.Series(unpack(each), dtype=object).to_numpy() for each in (header["subjects"], *header["units"]))
    labels = [each[arrays[name]] for each, name in zip(units, _label_entries(roles))]
    values = {name: arrays[name] for name in _value_entries(roles)}
    falls = None if header["falls"] is None else {kind: float(fall) for kind, fall in header["falls"].items()}
    fixed, random = (
        BSpline(domain=arrays["domain"], knots=arrays[name], periodic=header["periodic"])
        for name in ("fixed_knots", "random_knots")
    )
    record = {name.removeprefix("fit_"): array for name, array in arrays.items() if name.startswith("fit_")}

    def saved(rules: Rules) -> Saved:
        schema = Schema(terms, roles, axis, covariates, table, rules)
        rows = schema.fitted_rows(index, complete, arrays["time"], labels, values)
        return Saved(schema, rows, (fixed, random), header["options"], record, header["deviance"], falls)

    if old is None:
        return saved(Rules(trusted=False))
    old.find_leaders(terms, lambda: _imbalance(saved(old)))
    return saved(old)


def _imbalance(saved: Saved) -> float:
    """Zero if the estimates were fitted to these columns: the residuals are then orthogonal to each."""
    rows, (fixed, random), record = saved.rows, saved.bases, saved.record
    own = record["alpha"][pd.factorize(rows.subject)[0]]
    residuals = rows.y - np.einsum("np,nk,pk->n", rows.x, np.asarray(fixed(rows.time)), record["theta"])
    residuals -= np.einsum("nq,nk,nqk->n", rows.z, np.asarray(random(rows.time)), own)
    return float(np.max(np.abs((rows.weights * residuals) @ rows.x) / np.linalg.norm(rows.x, axis=0)))
