"""A study's times, subjects and covariates, and the targets to predict in it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jfmm.core import batch, checks
from jfmm.core.arrays import STATIC, Array, as_floats, is_traced, namespace, one_blas_thread, require_float64, resize
from jfmm.core.basis import BSpline, distinct_times
from jfmm.core.columns import Columns, inner_columns
from jfmm.core.compress import Compression, Response, compress, factorise
from jfmm.core.linalg import MANY_BLOCKS, block_sum
from jfmm.core.model import Model
from jfmm.core.targets import History, Targets


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Everything about a data set but its response. Build it with `Design.from_arrays`.

    Attributes:
        subjects: The labels, in order of first appearance.
    """

    subjects: tuple[Any, ...] = dataclasses.field(metadata=STATIC)
    _columns: Columns
    _compression: Compression
    _padded: Model
    _full_rank: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    @one_blas_thread()
    def from_arrays(
        cls,
        time: Any,
        subject: Any,
        x: Any,
        z: Any = None,
        *,
        fixed_basis: BSpline | None = None,
        random_basis: BSpline | None = None,
        center: bool = True,
        weights: Any = None,
        constant: Sequence[int] = (),
        names: Sequence[str] | None = None,
    ) -> "Design":
        """Check and compress the data. This runs on the host, and cannot be traced.

        Args:
            time: Each row's time, `[rows]`.
            subject: Each row's subject, as any labels.
            x: The covariates of the fixed curves, `[rows, p]`, with any intercept included.
            z: The covariates of the random curves, `[rows, q]`. The default is one column of ones.
            fixed_basis: The default has up to 20 functions, with knots at quantiles of the times.
            random_basis: The default has 8 to 16, by the number of rows a subject has.
            center: If x has a constant column, let λ penalise the curve of the average row and not that
                of x = 0. Results are reported at x = 0 either way.
            weights: A row's noise variance is σ² over its weight.
            constant: The columns of x whose coefficient does not change with time.
            names: What to call the columns of x in an error.

        Example:
            >>> time, subject = np.tile([0.0, 1.0, 2.0, 4.0], 3), np.repeat(["a", "b", "c"], 4)
            >>> Design.from_arrays(time, subject, np.ones((12, 1)))
            Design(rows=12, subjects=3, fixed=1x4, random=1x4)
        """
        labels = checks.as_labels(subject)
        if not labels or np.shape(time) != (len(labels),):
            raise ValueError(
                f"time and subject need the same length, above zero, but time has shape "
                f"{list(np.shape(time))} and subject has {len(labels)} labels."
            )
        rows = len(labels)
        time, x = checks.as_rows(time, "time", rows, 1), checks.as_rows(x, "x", rows, 2)
        z = np.ones((rows, 1)) if z is None else checks.as_rows(z, "z", rows, 2)
        weights = np.ones(rows) if weights is None else checks.as_rows(weights, "weights", rows, 1)
        if weights.min() <= 0:
            raise ValueError(f"weights must be positive, but row {weights.argmin()} has {weights.min()}.")
        if not set(constant) <= set(range(x.shape[1])):
            raise ValueError(f"constant must list columns of x, from 0 to {x.shape[1] - 1}, not {constant}.")
        index = {label: i for i, label in enumerate(dict.fromkeys(labels))}
        codes = np.array([index[label] for label in labels])
        counts = np.bincount(codes)

        if fixed_basis is None or random_basis is None:
            given = fixed_basis or random_basis
            shape: dict[str, Any] = {"domain": given.domain, "periodic": given.periodic} if given else {}
            defaults = default_bases(time, counts, **shape)
            fixed_basis, random_basis = fixed_basis or defaults[0], random_basis or defaults[1]
        checks.check_size(counts, x.shape[1], fixed_basis.size, z.shape[1], random_basis.size)
        checks.check_replication(counts, len(distinct_times(time)))

        columns, units, roughness, inner_basis = inner_columns(
            (fixed_basis, random_basis), x, z, weights, center, constant
        )
        compression, U, W = compress(codes, columns.random(time, z), columns.fixed(time, x), weights)

        gram = block_sum(W, W)
        lines = np.flatnonzero(roughness.sum(axis=0) == 0)
        if rows <= len(lines):
            raise ValueError(f"{rows} rows are too few: the terms' straight lines alone need {len(lines)}.")
        names = names or [f"column {j} of x" for j in range(x.shape[1])]
        checks.check_collinear(gram[np.ix_(lines, lines)], columns.kept[lines] // fixed_basis.size, names)
        if checks.null_space(z.T @ z).size:
            raise ValueError("The random terms (the columns of z) are collinear or zero. Remove one of them.")
        line_inverse = np.zeros_like(gram)
        line_inverse[np.ix_(lines, lines)] = np.linalg.inv(gram[np.ix_(lines, lines)])

        is_subject = (np.arange(len(U)) < len(counts)).astype(float)
        factors = None if len(constant) else factorise(W, columns.scaled(x), codes)
        extra_gram = block_sum(W[len(counts) :], W[len(counts) :])
        model = Model(
            U, W, factors, extra_gram, is_subject, np.float64(rows), roughness, line_inverse, inner_basis, units
        )
        return cls(tuple(index), columns, compression, model, not checks.null_space(gram).size)

    @property
    def fixed_basis(self) -> BSpline:
        """The basis of `Solution.theta`."""
        return self._columns.fixed_basis

    @property
    def random_basis(self) -> BSpline:
        """The basis of `Solution.alpha` and `Parameters.omega`."""
        return self._columns.random_basis

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self._compression.order)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.subjects)

    def targets(self, time: Any, subject: Any, x: Any, z: Any = None, *, derivative: int = 0) -> Targets:
        """The targets x'β(t) + z'ν(t), one for each time. They can be differentiated in time, x and z.

        Args:
            time: `[targets]`.
            subject: Each target's label, or `None` for no subject part, as for a coefficient curve. A label
                that the design lacks is a new subject, with a warning.
            x: `[targets, p]`, or one row for all.
            z: `[targets, q]`, or one row for all. The default is one column of ones.
            derivative: 1 or 2 for the curves' derivatives in time.
        """
        time = as_floats(time, "time")
        time = time.reshape(1) if time.ndim == 0 else time
        if time.ndim != 1:
            raise ValueError(f"time must have shape [targets], not {list(time.shape)}.")
        checks.require_finite(time, "time")
        x = _target_rows(x, "x", len(time), len(self._columns.x_scale))
        if subject is None:
            return self._targets(time, None, x, None, derivative)
        z = _target_rows(np.ones(1) if z is None else z, "z", len(time), len(self._columns.z_scale))
        labels = checks.as_labels(subject)
        if len(labels) not in (1, len(time)):
            raise ValueError(f"subject has {len(labels)} labels, but time has {len(time)} values.")
        if unseen := [label for label in dict.fromkeys(labels) if label not in self._index]:
            checks.warn(
                f"{len(unseen)} subject(s) are not in the design, such as {unseen[0]!r}. "
                "They get the population curve and a subject's spread."
            )
        return self._targets(time, np.broadcast_to(self._blocks(labels), time.shape), x, z, derivative)

    def _blocks(self, labels: Iterable[Any]) -> Array:
        """Each label's block, or -1 for a subject who is not in the design."""
        return look_up(labels, self._index)

    @one_blas_thread()
    def _targets(self, time: Array, block: Array | None, x: Array, z: Array, derivative: int = 0) -> Targets:
        fixed = self._columns.fixed(time, x, derivative)
        if block is None:
            no_parts = np.zeros((len(time), 0, self._model.U.shape[2]))
            return Targets(fixed, no_parts, np.zeros((len(time), 0), dtype=int), _time=time)
        random = self._columns.random(time, z, derivative)[:, None]
        has_population = is_traced(z) or not np.any(z != 0, axis=1).all()
        return Targets(fixed, random, block[:, None], _time=time, _has_population=has_population)

    def _history(
        self, time: Array, block: Array, x: Array, z: Array, y: Array, weights: Array, fitted: Array
    ) -> History:
        """All that is known of some subjects, numbered from 0 in `block`. `fitted` is their place here, or -1."""
        compression, U, W = compress(block, self._columns.random(time, z), self._columns.fixed(time, x), weights)
        # Rows outside the subjects' blocks say nothing of α. Full blocks make one shape for any history.
        blocks = (resize(array[: len(fitted)], U.shape[2], axis=1) for array in (U, W, compression.apply(y).blocks))
        return History(next(blocks), next(blocks), next(blocks), fitted)

    def _response(self, y: Any) -> Response:
        require_float64()
        y = as_floats(y, "y")
        if y.ndim not in (1, 2) or y.shape[-1] != self.n_rows or not y.size:
            raise ValueError(
                f"y must have shape [{self.n_rows}] or [replicates, {self.n_rows}], one value for each row "
                f"of the design, not {list(y.shape)}."
            )
        return self._compression.apply(y)

    def _staged(self, response: Response) -> tuple[Model, Response]:
        """The model and response to compile for.

        Padding lets single fits of similar data share a program, and makes many blocks into whole groups.
        """
        if self._compression.blocks <= MANY_BLOCKS and (response.rest.ndim or not batch.is_top_level()):
            return self._model, response
        return self._padded, response._replace(blocks=resize(response.blocks, len(self._padded.U), axis=-2))

    @property
    def _model(self) -> Model:
        return self._padded.resized(self._compression.blocks)

    @functools.cached_property
    def _index(self) -> dict[Any, int]:
        return {label: i for i, label in enumerate(self.subjects)}

    def __repr__(self) -> str:
        fixed = f"{len(self._columns.x_scale)}x{self.fixed_basis.size}"
        random = f"{len(self._columns.z_scale)}x{self.random_basis.size}"
        return f"Design(rows={self.n_rows}, subjects={self.n_subjects}, fixed={fixed}, random={random})"


def look_up(labels: Iterable[Any], numbers: Mapping[Any, int]) -> Array:
    """Each label's number, or -1."""
    return np.array([numbers.get(label, -1) for label in labels], dtype=int)


def default_bases(
    time: Array,
    counts: Array,
    fixed_size: int | None = None,
    random_size: int | None = None,
    domain: Any = None,
    periodic: Any = False,
) -> tuple[BSpline, BSpline]:
    """The fixed and the random basis, for subjects with `counts` rows."""
    distinct = max(4, len(distinct_times(time, domain, periodic)))
    if fixed_size is None:
        fixed_size = min(20, distinct)
    if random_size is None:
        random_size = min(int(np.clip(0.6 * np.median(counts) + 1e-9, 8, 16)), distinct)
    build = functools.partial(BSpline.from_times, time, domain=domain, periodic=periodic)
    return build(fixed_size), build(random_size)


def _target_rows(values: Any, name: str, rows: int, columns: int) -> Array:
    array = as_floats(values, name)
    if columns == 1 and array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.shape not in ((rows, columns), (1, columns), (columns,)):
        raise ValueError(f"{name} must have shape [{rows}, {columns}], as in the design, not {list(array.shape)}.")
    array = namespace(array).broadcast_to(array, (rows, columns))
    checks.require_finite(array, name)
    return array
