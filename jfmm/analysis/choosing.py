"""The choices that `fit` makes for the user: the size of the fixed basis, the noise, and then the covariance.

The basis comes first, since a mean that it cannot follow would pass for serial or varying noise. Serial noise in turn
lowers the deviance of a larger basis, so growth needs the evidence of the check, which serial noise does not give.
Both compare deviances, and so use the shrunk covariance. The adaptive one's other candidates join at the end.
On large data both are first made on a sample of the subjects.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfmm.analysis import checks
from jfmm.analysis.curves import Points
from jfmm.analysis.state import State, design_of
from jfmm.arrays import (
    Solution,
    SolveOptions,
    checked_options,
    choose_noise,
    effective_degrees,
    has_large_tail,
    inner_deviance,
    is_binary,
    needed_fall,
    possible_noise,
    solve_on_host,
    to_record,
)
from jfmm.arrays.memory import require_room_to_check, require_room_to_choose, require_room_to_solve
from jfmm.backend import inner
from jfmm.design import BSpline, Design
from jfmm.design.basis import FUNCTIONS_PER_ROW, distinct_times
from jfmm.design.validation import MAX_RANDOM_COLUMNS
from jfmm.estimation import CANDIDATES, Status
from jfmm.reading import Rows, Schema

SUSPICION = 0.3  # the check's chance of a false alarm here, where one costs a refit and no warning
CLEAR_FALL = 6.0  # in deviance; the penalty makes spare B-splines nearly free, so chance moves it by about 1
UNDERSTATED = 2.0  # residuals show less dependence than there is, since the curves have taken up some
NEARLY = 1.2  # a size within this factor of the largest is not worth a fit of its own
LARGE_TAIL = 0.25  # of the curves' MSE. The tail is an extrapolation, which can be off by half.
RANDOM_GROWTH = 1.5
LARGEST_RANDOM = 24
DOUBTFUL_FALL = 0.5  # in deviance, for each row. Noise that brings more is no artefact of the covariance.
SAMPLED_ROWS = 2000  # are enough to find the tail's share
# What a sample of this size cannot detect changes no interval by more than a few percent.
SUBJECTS_TO_CHOOSE = 2000
ROWS_TO_CHOOSE = 12_000
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, in step with no cycle in the subjects' order
LARGEST_SHARE = 0.25  # of the data, for a sample to repay its own fits


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Fits one table, as often as the choices need."""

    schema: Schema
    rows: Rows
    given: Mapping[str, Any]  # the options of `solve`
    bases: Callable[[int | None, int | None], tuple[BSpline, BSpline]]  # of these sizes, or the defaults
    stage: Callable[[str], None]
    will_choose_noise: bool = False

    def fit(self, size: int | None, noise: tuple[str, ...], start: Solution | None = None) -> State:
        self.stage("curves" if size is None else f"curves with {size} B-splines")
        design = design_of(self.schema, self.rows, self.bases(size, None))
        return self.solved(design, self.options_to_choose(noise), start)

    def solved(self, design: Design, options: SolveOptions, start: Solution | None) -> State:
        rows = self.rows
        given = self.given
        noise = options.noise
        require_room_to_solve(inner(design), noise, self.schema.roles.family)
        require_room_to_check(inner(design), noise, self.schema.roles.family)
        if self.will_choose_noise:  # now, and not after a fit that may take minutes
            require_room_to_choose(inner(design))
        earlier: dict[str, Any] = {"start": start, "same_response": options.resumes}
        solution = solve_on_host(design, rows.y, options, given["lam"], given["eta"], **earlier, **rows.per_row)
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
        options = self.options_to_choose(())
        found, falls = choose_noise(design, rows.y, options, white.solution, lam, hint, **rows.per_row)
        if found is white.solution:
            return white.with_falls(falls)
        return dataclasses.replace(white, record=to_record(design, found), falls=falls)

    def options_to_choose(self, noise: tuple[str, ...]) -> SolveOptions:
        options = self.options(noise)
        first = options.without_averaging()
        return first._replace(is_provisional=first != options)

    def options(self, noise: tuple[str, ...]) -> SolveOptions:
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


class Chosen(NamedTuple):
    state: State
    white: State | None = None  # the same basis's fit with white noise, if that is at hand


def choose(fitter: Fitter, grow: bool, auto: bool, noise: tuple[str, ...]) -> Chosen:
    """`grow` lets the basis grow, and `auto` chooses the noise. Otherwise the noise is of the kinds in `noise`."""
    auto = auto and not is_binary(fitter.schema.roles.family, fitter.rows.trials)
    sampled = _on_sample(fitter, grow, auto, noise) if grow or auto else None
    if sampled is None:
        return _on_all(fitter, grow, auto, noise)
    state = fitter.fit(sampled.design.fixed_basis.size, sampled.noise_model, sampled.solution)
    scale = state.design.n_rows / sampled.design.n_rows
    falls = sampled.falls and {kind: scale * fall for kind, fall in sampled.falls.items()}
    # All the rows can show detail that the sample could not.
    return Chosen((_grown(fitter, state) if grow else state).with_falls(falls))


def _on_sample(fitter: Fitter, grow: bool, auto: bool, noise: tuple[str, ...]) -> State | None:
    """None if the data are not large, or if the sample has no sound fit."""
    rows = fitter.rows
    if len(rows.time) * LARGEST_SHARE < ROWS_TO_CHOOSE:
        return None
    subject, labels = pd.factorize(pd.Index(rows.subject, dtype=object, tupleize_cols=False))
    share = max(SUBJECTS_TO_CHOOSE / len(labels), ROWS_TO_CHOOSE / len(subject))
    if share > LARGEST_SHARE:
        return None
    # Not by a seed: simulated data may share it, and the sample would then follow the subjects' own draws.
    is_sampled = np.arange(len(labels)) * GOLDEN % 1 < share
    try:
        state, _ = _on_all(dataclasses.replace(fitter, rows=rows.take(is_sampled[subject])), grow, auto, noise)
    except ValueError:  # it may lack a rare group. A fault of the whole table is raised again by the whole.
        return None
    return state if int(state.solution.status) < Status.NOISE_FLOOR else None


def _on_all(fitter: Fitter, grow: bool, auto: bool, noise: tuple[str, ...]) -> Chosen:
    fitter = dataclasses.replace(fitter, will_choose_noise=auto)
    first = fitter.fit(None, noise)
    first = _grown(fitter, first) if grow else first
    if not (auto and possible_noise(inner(first.design), fitter.schema.roles.family, fitter.rows.trials)):
        return Chosen(first)
    state = fitter.with_noise(first)
    # Once the noise is modelled, the residuals can show detail that it hid.
    hidden = grow and state.noise_model and _fails(state) and not _fails(first)
    larger = _grown(fitter, state) if hidden else state
    if larger is state:
        return Chosen(state, first)
    white = fitter.fit(larger.design.fixed_basis.size, ())
    return Chosen(fitter.with_noise(white, larger.solution), white)


def adapt(fitter: Fitter, chosen: Chosen, grow: bool) -> State:
    """The adaptive fit, if that is the covariance. `grow` lets the random basis grow while its tail is large."""
    first, white = chosen
    options = fitter.options(first.noise_model)
    if options == options.without_averaging() or not first.solution.converged:
        return first
    state = _averaged(fitter, first, grow).with_falls(first.falls)
    if not _may_be_white(state):
        return state
    white = white or fitter.fit(first.design.fixed_basis.size, ())
    white = _averaged(fitter, white, grow) if white.solution.converged else white
    kind = next(iter(state.falls or ()))
    fall = inner_deviance(white.design, white.solution) - inner_deviance(state.design, state.solution)
    if white.solution.converged and fall <= needed_fall(kind, (), state.family.name, state.design.n_rows):
        return white.with_falls({kind: max(fall, 0.0)})
    return state


def _may_be_white(state: State) -> bool:
    """Where the curves' size changes over time, what the shrunk covariance missed can pass for a noise model."""
    if not (state.noise_model and state.falls and state.solution.converged):
        return False
    fall = sum(state.falls[kind] for kind in state.noise_model)
    innermost = state.grouping.order[0]  # only its misfit is left in the rows
    curves = slice(None) if innermost is None else state.grouping.curves(innermost)
    is_modulated = state.record["weights"][curves, CANDIDATES.index("modulated")].max() > 0.5
    return is_modulated and fall < DOUBTFUL_FALL * len(state.rows.time)


def _averaged(fitter: Fitter, chosen: State, grow: bool) -> State:
    options = fitter.options(chosen.noise_model)
    fitter.stage("the covariance")
    state = fitter.solved(chosen.design, options._replace(resumes=True), chosen.solution)
    state = dataclasses.replace(state, record={**state.record, "steps": chosen.record["steps"]})
    while grow:
        size = _larger_random_size(state)
        if size is None:
            break
        fitter.stage(f"the covariance with {size} B-splines")
        try:
            design = design_of(fitter.schema, fitter.rows, fitter.bases(state.design.fixed_basis.size, size))
            larger = fitter.solved(design, options, None)
        except (MemoryError, ValueError) as error:
            if not _is_too_large(error):
                raise
            break
        if int(larger.solution.status) >= Status.NOISE_FLOOR:
            break
        state = larger
    return state


def _larger_random_size(state: State) -> int | None:
    """None if the basis is large enough, or can grow no more."""
    basis = state.design.random_basis
    rows = state.rows
    distinct = len(distinct_times(rows.time, basis.domain, basis.periodic))
    # Some of a grid's times must be left to show the noise.
    most = min(LARGEST_RANDOM, int(FUNCTIONS_PER_ROW * distinct), MAX_RANDOM_COLUMNS // rows.z.shape[1])
    if basis.size * NEARLY > most or not state.solution.converged:
        return None
    sample = np.random.default_rng(0).permutation(len(rows.time))[:SAMPLED_ROWS]
    points = Points(rows.time, rows.x, rows.z, state.units).take(sample)
    if not has_large_tail(state.design, state.solution, state.curves.targets(points), LARGE_TAIL):
        return None
    return min(int(RANDOM_GROWTH * basis.size), most)


def _is_too_large(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "too large" in str(error) or "too many" in str(error)


def _fails(state: State, *chance: float) -> bool:
    return not checks.basis(checks.Evidence(state), *chance).passed


def _grown(fitter: Fitter, state: State) -> State:
    """Double the basis while the check finds detail, and once more, since the deviance sees more than the check."""
    if not _fails(state, SUSPICION) or not checks.dates(checks.Evidence(state)).passed:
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
            if not _is_too_large(error):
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
    curves = np.sum(~np.delete(inner(state.design).columns.is_bend, state.schema.constant_columns))
    lines = curves * (1 if basis.periodic else 2)
    unearned = lines * math.log(larger.design.fixed_basis.size / basis.size)
    before, after = (effective_degrees(each.design, each.solution).sum() for each in (state, larger))
    added_degrees = max(after - before, 0.0)
    excess_dependence = max(checks.dependence(checks.Evidence(larger)) - 1, 0.0)
    unearned += UNDERSTATED * added_degrees * excess_dependence
    return state.deviance() - larger.deviance() - unearned
