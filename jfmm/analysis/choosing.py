"""The choices that `fit` makes for the user: the size of the fixed basis, and then the noise.

The basis comes first, since a mean that it cannot follow would pass for serial or varying noise. Serial noise in turn
lowers the deviance of a larger basis, so growth needs the evidence of the check, which serial noise does not give.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jfmm.analysis import checks
from jfmm.analysis.state import State, design_of
from jfmm.arrays import (
    Solution,
    SolveOptions,
    checked_options,
    choose_noise,
    effective_degrees,
    solve_on_host,
    to_record,
)
from jfmm.arrays.memory import require_room_to_check, require_room_to_choose, require_room_to_solve
from jfmm.backend import inner
from jfmm.design import BSpline
from jfmm.estimation import Status
from jfmm.reading import Rows, Schema

SUSPICION = 0.3  # the check's chance of a false alarm here, where one costs a refit and no warning
CLEAR_FALL = 6.0  # in deviance; the penalty makes spare B-splines nearly free, so chance moves it by about 1
UNDERSTATED = 2.0  # residuals show less dependence than there is, since the curves have taken up some
NEARLY = 1.2  # a size within this factor of the largest is not worth a fit of its own


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Fits one table, as often as the choices need."""

    schema: Schema
    rows: Rows
    given: Mapping[str, Any]  # the options of `solve`
    bases: Callable[[int | None], tuple[BSpline, BSpline]]  # for a fixed size, or the default
    stage: Callable[[str], None]
    will_choose_noise: bool = False

    def fit(self, size: int | None, noise: tuple[str, ...], start: Solution | None = None) -> State:
        self.stage("curves" if size is None else f"curves with {size} B-splines")
        rows = self.rows
        given = self.given
        design = design_of(self.schema, rows, self.bases(size))
        require_room_to_solve(inner(design), noise, self.schema.roles.family)
        require_room_to_check(inner(design), noise, self.schema.roles.family)
        if self.will_choose_noise:  # now, and not after a fit that may take minutes
            require_room_to_choose(inner(design))
        extra: dict[str, Any] = {"offset": rows.offset, "trials": rows.trials, "start": start}
        solution = solve_on_host(design, rows.y, self._options(noise), given["lam"], given["eta"], **extra)
        if int(solution.status) == Status.INVALID_DATA:
            raise ValueError(
                f"The response {self.schema.names('y')[0]!r} has no variation around straight lines in time, so "
                "there is nothing to fit. Check that no term repeats it."
            )
        return State(self.schema, rows, design, to_record(design, solution), given)

    def with_noise(self, white: State, hint: Solution | None = None) -> State:
        self.stage("choosing the noise")
        design = white.design
        rows = self.rows
        lam = self.given["lam"]
        found, falls = choose_noise(design, rows.y, self._options(()), white.solution, lam, rows.offset, hint)
        if found is white.solution:
            return white.with_falls(falls)
        return dataclasses.replace(white, record=to_record(design, found), falls=falls)

    def _options(self, noise: tuple[str, ...]) -> SolveOptions:
        covariance, method, optimizer, steps = map(self.given.get, ("covariance", "method", "optimizer", "max_steps"))
        return checked_options(covariance, str(method), optimizer, steps, noise, self.schema.roles.family)


@contextlib.contextmanager
def refusing_if_memory_runs_out() -> Iterator[None]:
    """The estimates of memory are rough, and other programs take their share."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(
            "The model is too large: the memory ran out. Use fewer terms or rows, a smaller fixed_size or "
            'random_size, or noise="white".'
        ) from error


def choose(fitter: Fitter, grow: bool, auto: bool, noise: tuple[str, ...]) -> State:
    """`grow` lets the basis grow, and `auto` chooses the noise. Otherwise the noise is of the kinds in `noise`."""
    fitter = dataclasses.replace(fitter, will_choose_noise=auto)
    first = fitter.fit(None, noise)
    first = _grown(fitter, first) if grow else first
    if not auto:
        return first
    state = fitter.with_noise(first)
    # Once the noise is modelled, the residuals can show detail that it hid.
    hidden = grow and state.noise_model and _fails(state) and not _fails(first)
    larger = _grown(fitter, state) if hidden else state
    if larger is state:
        return state
    white = fitter.fit(larger.design.fixed_basis.size, ())
    return fitter.with_noise(white, larger.solution)


def _fails(state: State, *chance: float) -> bool:
    return not checks.basis(checks.Evidence(state), *chance).passed


def _grown(fitter: Fitter, state: State) -> State:
    """Double the basis while the check finds detail, and once more, since the deviance sees more than the check."""
    if not _fails(state, SUSPICION):
        return state
    size = state.design.fixed_basis.size
    largest = checks.largest_size(state)
    is_last = False
    while size < largest:
        size = largest if 2 * size * NEARLY >= largest else 2 * size
        try:
            # A white fit is cheap, and starts afresh: its subjects' curves may have taken up the missing detail.
            larger = fitter.fit(size, state.noise_model, state.solution if state.noise_model else None)
        except (MemoryError, ValueError) as error:
            if isinstance(error, ValueError) and "too large" not in str(error):
                raise
            break
        if not larger.solution.converged:  # its deviance says nothing, and a still larger one would fail more slowly
            break
        if not state.solution.converged or _fall(state, larger) > CLEAR_FALL:
            state = larger
            is_enough = not _fails(larger, SUSPICION)
            if is_enough and (is_last or 2 * size > largest):
                break
            is_last = is_enough
        elif is_last or not _fails(state):
            break
        else:
            is_last = True  # fine detail can need two doublings to be seen
    return state


def _fall(state: State, larger: State) -> float:
    """In deviance, less what the larger basis gains for nothing.

    The straight lines' flat prior is on the B-splines' scale, so each gains log(size). And each degree of freedom
    gains from dependence between a subject's rows that the model lacks, such as bouts in a binary response.
    """
    basis = state.design.fixed_basis
    curves = state.rows.x.shape[1] - len(state.schema.constant_columns)
    lines = curves * (1 if basis.periodic else 2)
    unearned = lines * math.log(larger.design.fixed_basis.size / basis.size)
    before, after = (effective_degrees(each.design, each.solution).sum() for each in (state, larger))
    added_degrees = max(after - before, 0.0)
    excess_dependence = max(checks.dependence(checks.Evidence(larger)) - 1, 0.0)
    unearned += UNDERSTATED * added_degrees * excess_dependence
    return state.deviance() - larger.deviance() - unearned
