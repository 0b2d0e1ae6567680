"""`load`: a `Fit` from a file."""

import os

import jax
import numpy as np

from jfmm.analysis.families import COUNTS
from jfmm.analysis.reports.summary import outcome
from jfmm.analysis.result import Fit
from jfmm.analysis.state import State, design_of
from jfmm.analysis.storage import saved_fit
from jfmm.backend import warn


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. No code in the file is run."""
    header, arrays = saved_fit.read(path)
    with jax.enable_x64(True):
        try:
            saved = saved_fit.restore(header, arrays)
            design = design_of(saved.schema, saved.rows, saved.bases)
            loaded = Fit(state := State(saved.schema, saved.rows, design, saved.record, saved.options, saved.falls))
            # The deviance's own rounding grows as the noise vanishes.
            is_noisy = state.family in COUNTS or loaded.noise_sd > 1e-3 * np.std(saved.rows.y)
            slack = 1e-6 if is_noisy else 1e-3
            matches = abs(state.deviance() - saved.deviance) <= slack * design.n_rows
        except (KeyError, IndexError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"{path} is damaged: a part is missing or has the wrong form ({error!r}).") from error
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} was not loaded: {str(error).rstrip('.')}.") from error
    if not matches:
        raise ValueError(f"{path} is damaged: its estimates do not belong to its data.")
    if saved.faults:
        warn(
            f"{path} was fitted by an earlier jfmm, in which its formula meant something else than it says. "
            f"It predicts as it did, and should be fitted again. {' '.join(saved.faults)}"
        )
    if not loaded.converged:
        with jax.enable_x64(True):
            warn(outcome(state))
    return loaded
