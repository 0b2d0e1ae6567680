"""Models that a table cannot support, each refused with its cause."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jfmm.reading.expressions.limits import MAX_CURVES, fits_in_memory
from jfmm.reading.formula import Terms
from jfmm.reading.schema import Covariate, Rows, Schema


def refuse_time_as_term(terms: Terms, time: Any) -> None:
    """An intercept's curve already holds the straight line in time."""
    for group in (terms.fixed, *terms.random.values()):
        constant = terms.constant if group is terms.fixed else []
        has_curve = any(not term.degree and term not in constant for term in group)
        alone = terms.factors_of(term for term in group if len(term.factors) == 1)
        if has_curve and time in [each.reads[each.tree] for each in alone if each.is_column]:
            raise ValueError(
                f"{time!r} is the time, which is already in the intercept's curve. Remove it from "
                "the formula: every term gets a curve over time, so x stands for x and its "
                "interaction with time."
            )


def refuse_too_many_levels(terms: Terms, covariates: Mapping[str, Covariate], rows: int) -> None:
    """Before formulaic allocates a column for each level."""
    for term in terms.all:
        plain = [each for each in terms.factors_of([term]) if each.marked or each.is_column]
        levels = [covariates[each.reads[each.marked or each.tree]].levels for each in plain]
        columns = math.prod(len(found) - 1 for found in levels if found)
        if columns > MAX_CURVES or not fits_in_memory(rows, columns):
            raise ValueError(
                f"The model is too large: the term {terms.label(term)} has {columns} columns, past "
                f"the limit of {MAX_CURVES} or of the memory. Merge its levels, or remove it."
            )


def require_variation(schema: Schema, rows: Rows, first_time: Any) -> None:
    """The response, the subject and the time must each take two values or more."""
    response = schema.names("y")[0]
    shares = rows.y / rows.totals
    if np.ptp(shares) == 0:
        raise ValueError(f"The response {response!r} is constant ({rows.y[0]}). There is nothing to fit.")
    advice = "The model needs two or more."
    if len(set(rows.subject)) == 1:
        raise ValueError(f"Column {schema.subject!r} has only one subject ({rows.subject[0]}). {advice}")
    if np.ptp(rows.time) == 0:
        raise ValueError(f"Column {schema.time.name!r} has only one distinct time ({first_time}). {advice}")
