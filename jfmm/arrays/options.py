"""The options of `solve`, and the response that goes with them: checked, with unsupported pairs refused by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jfmm.backend import Array, as_floats, engine_for, is_top_level, is_traced, xp
from jfmm.design import Detrended, Layout
from jfmm.estimation import CURRENT, Revision, Search
from jfmm.model import BUILT_IN, FAMILIES, NOISE_KINDS, Covariance, Family, Noise, Structure, Traced

METHODS = ("reml", "equations", "em")


class SolveOptions(NamedTuple):
    method: str  # one of METHODS, or "likelihood" for the likelihood-ratio test
    structure: Structure
    search: Search
    noise: tuple[str, ...] = ()
    family: str = "gaussian"
    revision: Revision = CURRENT


def chosen_covariance(covariance: Any, method: str) -> Any:
    """The covariance given, or the method's default."""
    if covariance is not None:
        return covariance
    return "unstructured" if method == "em" else "shrunk"


def checked_family(family: Any) -> str:
    if family not in (names := ("gaussian", *FAMILIES)):
        raise ValueError(f"family must be one of {names}, not {family!r}.")
    return family


def _checked_noise(noise: Any) -> tuple[str, ...]:
    kinds = list(noise) if isinstance(noise, list | tuple) else [] if noise in ("white", None) else [noise]
    if not all(kind in NOISE_KINDS for kind in kinds):
        auto = ' "auto" cannot be traced, so only jfmm.fit takes it, and only by itself.' * ("auto" in kinds)
        raise ValueError(f'noise must be "white", "varying", "serial" or a tuple of the last two, not {noise!r}.{auto}')
    return tuple(kind for kind in NOISE_KINDS if kind in kinds)


def checked_options(
    covariance: Any,
    method: str,
    optimizer: Any = None,
    max_steps: Any = None,
    noise: Any = "white",
    family: str = "gaussian",
) -> SolveOptions:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if method == "em" and (covariance not in (None, "unstructured") or optimizer is not None):
        raise ValueError('method="em" takes only covariance="unstructured", and no optimizer.')
    covariance = chosen_covariance(covariance, method)
    if not isinstance(covariance, Covariance) and covariance not in tuple(BUILT_IN):
        raise ValueError(f"covariance must be one of {tuple(BUILT_IN)} or a Covariance, not {covariance!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimizer, such as optax.lbfgs(), not {optimizer!r}.")
    if max_steps is not None and not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ValueError(f"max_steps must be a positive integer, not {max_steps!r}.")
    kinds = _checked_noise(noise)
    if checked_family(family) != "gaussian" and kinds:
        raise ValueError(
            f'noise={noise!r} is not supported with family="{family}". Use noise="white", or family="gaussian".'
        )
    structure = Traced(covariance) if isinstance(covariance, Covariance) else BUILT_IN[covariance]
    search = Search(optimizer, None if max_steps is None else int(max_steps), not is_top_level())
    return SolveOptions(method, structure, search, kinds, family)


def require_plain(what: str, fix: str, layout: Layout, noise: Sequence[str] = (), family: str = "gaussian") -> None:
    """Refuse what the paper defines for one level and white Gaussian noise alone."""
    has = [f'family="{family}"'] * (family != "gaussian") + [f"{kind} noise" for kind in noise]
    has += ["nested or crossed levels"] * (len(layout.grouping.keys) > 1)
    if has:
        needs = "one level" if has[0].startswith("nested") else "white noise" if noise else "a Gaussian response"
        raise ValueError(f"{what} needs {needs}, and is not supported with {has[0]}. {fix}")


def first_rows(layout: Layout, noise: Sequence[str], family: str) -> Noise | Family | None:
    """The noise model or the family, where its search starts."""
    if family != "gaussian":
        return FAMILIES[family](np.array(FAMILIES[family].first))
    if "serial" in noise and not layout.has_gaps:
        raise ValueError(
            "Serial noise needs curves with rows at two or more times, but each has only one row or one time. "
            'Use noise="white" or "varying".'
        )
    return Noise.start(layout.model, noise, layout.few_times) if noise else None


def checked_response(
    layout: Layout, y: Any, family: str, rows: bool, offset: Any = None, trials: Any = None
) -> Detrended:
    """A bad replicate of a batch, or a traced one, becomes NaN and ends in a status."""
    y, is_count = as_floats(y, "y"), family != "gaussian" and FAMILIES[family].is_count
    if trials is not None and family != "binomial":
        raise ValueError(f'trials is for family="binomial", not "{family}". For an exposure, pass its log as offset.')
    if is_count and layout.weighted:
        raise ValueError(f'weights are not supported with family="{family}". Use trials= or offset= for the exposure.')
    offset, trials = (
        None if given is None else _per_row(given, name, y) for given, name in ((offset, "offset"), (trials, "trials"))
    )
    if is_count:
        trials = np.ones(()) if trials is None else trials
        if y.shape[-1:] == (layout.n_rows,):
            y = _checked_counts(y, trials, family)
    return layout.response(y, offset, trials, rows=rows or family != "gaussian")


def _per_row(values: Any, name: str, y: Array) -> Array:
    values = as_floats(values, name)
    if values.shape not in ((), y.shape[-1:], y.shape):
        raise ValueError(f"{name} needs one value, or one for each row of y, not shape {list(values.shape)}.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(
            f"{name} is not finite in row {np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, -1]}. Remove such rows."
        )
    return values


def _checked_counts(y: Array, trials: Array, family: str) -> Array:
    if not is_traced(trials) and np.any((trials < 1) | (trials % 1 > 0)):
        raise ValueError("trials must be whole numbers of at least 1. Remove rows with none.")
    with engine_for(y, trials):
        faults = {"is negative": y < 0, "is fractional": y % 1 > 0}
        if family == "binomial":
            faults["has more successes than trials (one, unless trials= says otherwise)"] = y > trials
        for fault, rows in faults.items():
            if y.ndim == 1 and not is_traced(rows) and rows.any():
                row = rows.argmax()
                raise ValueError(
                    f'family="{family}" needs counts, but y {fault}: {y[row]:g} in row {row}. '
                    "Correct it, or use another family."
                )
            y = xp.where(rows, np.nan, y)
    return y
