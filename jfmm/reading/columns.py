"""One column's values, in whatever type they come, as plain pandas and NumPy."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")


def as_series(values: Any, name: Any) -> pd.Series:
    """One column with a fresh index. Blank text, a masked value and any type's NaN are missing."""
    if isinstance(values, list | tuple):
        values = [None if value is np.ma.masked else value for value in values]
    series = _to_pandas(values, name)
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        return pd.Series(series.to_numpy(dtype=float, na_value=np.nan))  # these tell NaN from missing
    if is_categorical(series) or series.dtype.kind in "biufcmM":
        return series
    cleaned = [value.decode() if isinstance(value, bytes) else value for value in series.astype(object)]
    return pd.Series([None if isinstance(v, str) and not v.strip() else v for v in cleaned], dtype=object)


def _to_pandas(values: Any, name: Any) -> pd.Series:
    dtype: Any = getattr(values, "dtype", None)
    polars_type = type(dtype).__name__
    if polars_type == "Categorical":
        return pd.Series(pd.Categorical(values.to_list()))
    if polars_type == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), list(dtype.categories)))
    if polars_type in ("Datetime", "Duration"):  # Python's own types would lose the nanoseconds
        series = pd.Series(values.to_numpy(), copy=True)
        zone = getattr(dtype, "time_zone", None)
        return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
    if np.ndim(values) > 1:
        raise ValueError(f"Column {name!r} must have one axis, but has shape {np.shape(values)}.")
    if isinstance(values, np.ma.MaskedArray) and dtype.kind in "biu" and np.ma.is_masked(values):
        return pd.Series(values.tolist(), dtype=object)  # pandas would round 64-bit ids to floats
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray):
        return pd.Series(values, copy=True).reset_index(drop=True)
    # Through Python objects, so that a 64-bit id beside a missing one keeps its digits.
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(values, method):
            return pd.Series(getattr(values, method)(), dtype=object)
    return pd.Series(list(values), dtype=object)


def holds(series: pd.Series, kinds: str, types: Any) -> bool:
    """Whether the column's type is one of NumPy's `kinds`, or else all its values are of `types`."""
    if series.dtype.kind != "O":
        return series.dtype.kind in kinds
    found = set(map(type, series.dropna().astype(object)))
    return all(issubclass(kind, types) for kind in found)


def is_numeric(series: pd.Series) -> bool:
    return holds(series, "biuf", numbers.Number | np.bool_)


def is_categorical(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype)


def as_numbers(series: pd.Series, name: Any) -> np.ndarray:
    """Finite floats, with NaN where the value is missing."""
    present = series.notna().to_numpy()
    if not is_numeric(series):
        values = series[present].astype(object)
        unread = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
        example = unread.iloc[0] if len(unread) else values.iloc[0]
        raise ValueError(
            f"Column {name!r} must be numeric, but holds text or other values such as {example!r}. "
            "Convert it with pandas.to_numeric (or pandas.to_datetime, for times), or read the "
            "file with decimal= and na_values=."
        )
    result = np.full(len(series), np.nan)
    result[present] = np.asarray(series[present], dtype=float)
    if np.isinf(result).any():
        row = np.isinf(result).argmax()
        raise ValueError(f"Column {name!r} is infinite ({result[row]}) in row {row}. Correct it, or set it to NaN.")
    return result


def levels_of(series: pd.Series) -> list[Any]:
    """The distinct values: in a category's own order, by size, or else by the alphabet."""
    if is_categorical(series):
        return series.cat.remove_unused_categories().cat.categories.tolist()
    distinct = set(series.tolist())
    if is_numeric(series):
        return sorted(distinct)
    return sorted(distinct, key=lambda level: (str(level), repr(level)))


def numbers_held_as_text(levels: list[Any]) -> bool:
    """Two levels give the same fit as text or as numbers, so only more are a danger."""
    like_numbers = [level for level in levels if not isinstance(level, str) or NUMBER.fullmatch(level)]
    return len(levels) > 2 and len(like_numbers) > len(levels) / 2
