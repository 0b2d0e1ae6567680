"""The inside of a `Design`: how it is built from checked arrays, and what it does for the other layers."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jfmm.backend import (
    STATIC,
    Array,
    Scalar,
    as_floats,
    engine_for,
    is_traced,
    one_blas_thread,
    to_host,
    using_numpy,
    xp,
)
from jfmm.design import validation
from jfmm.design.basis import ROUNDING, BSpline, distinct_times
from jfmm.design.blocks import Detrended, Model, Observed
from jfmm.design.columns import Columns, inner_columns
from jfmm.design.compress import Compression, Tiles, compress, is_factored
from jfmm.design.grouping import ABSENT, Grouping, Labels, group, look_up
from jfmm.design.pooling import Pool, pooled
from jfmm.design.targets import History, Point, Target, Targets, parts_of

FEW_TIMES = 6  # more make no difference to a noise model, and would only compile another program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Layout:
    grouping: Grouping = dataclasses.field(metadata=STATIC)
    columns: Columns
    compression: Compression
    model: Model  # without the rows
    pools: tuple[Pool | None, Pool | None]  # for white noise, and for a noise model
    line_inverse: Float[Array, "P P"]  # (W'W)⁻¹ in the unpenalised columns, and zero elsewhere
    keys: Float[Array, " 2"]  # as in `Targets`
    full_rank: bool = dataclasses.field(metadata=STATIC)
    weighted: bool = dataclasses.field(metadata=STATIC)
    few_times: int = dataclasses.field(metadata=STATIC)  # the distinct times, counted up to FEW_TIMES
    has_gaps: bool = dataclasses.field(metadata=STATIC)  # whether any curve has rows at two times

    @property
    def n_rows(self) -> int:
        return len(self.compression.tiles.place)

    def model_with(self, rows: bool) -> Model:
        return self.model._replace(blocks=self.model.blocks._replace(rows=self.compression)) if rows else self.model

    @one_blas_thread()
    def response(self, y: Any, offset: Any = None, trials: Any = None, rows: bool = False) -> Detrended:
        """The user's `y`, checked and compressed. A bad replicate ends in a status, not in an error.

        Counts come with `trials`. With `rows`, the response also keeps them.
        """
        y = as_floats(y, "y")
        if y.ndim not in (1, 2) or y.shape[-1] != self.n_rows or not y.size:
            raise ValueError(
                f"y must have shape [{self.n_rows}] or [replicates, {self.n_rows}], one value for each row "
                f"of the design, not {list(y.shape)}."
            )
        with engine_for(self, y, offset, trials):
            compression, line_inverse = to_host((self.compression, self.line_inverse))
            tiles = compression.tiles
            observed = _observed(tiles, y, offset, trials)
            raw = observed.y
            line = line_inverse @ tiles.W.moment(raw) * (trials is None)
            left = raw - tiles.W.times(line)
            squares = xp.sum(left**2, axis=(0, 1))
            variance = xp.where(squares > 1e-28 * xp.sum(raw**2, axis=(0, 1)), squares / self.n_rows, np.nan)
            response = compression.response(left)._replace(rows=observed._replace(y=left) if rows else None)
            columns = jax.tree.map(lambda leaf: leaf[..., None, :], response)
            found = Detrended(columns, line, variance if trials is None else 1 + 0 * variance)
            return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0) if y.ndim == 2 else leaf[..., 0], found)

    @one_blas_thread()
    def targets(
        self,
        time: Array,
        units: Int[np.ndarray, "target level"] | None,
        x: Array,
        z: Array | None,
        derivative: int = 0,
        weights: Array | None = None,
        history: tuple[Grouping, History] | None = None,
    ) -> Targets:
        """With a history, the units are numbered by its grouping."""
        grouping, known = history or (self.grouping, None)
        keys = self.keys if units is not None else to_host(self.keys) * np.array([1, 0])
        units = np.full((len(time), len(grouping.keys)), ABSENT) if units is None else units
        l, x = self.columns.fixed_values(time, derivative), to_host(self.columns).scaled(x)
        d = (
            np.zeros((len(time), self.model.blocks.U.shape[2]))
            if z is None
            else self.columns.random(time, z, derivative)
        )
        each = Target(l, tuple(parts_of(grouping, units, d)), x=x)
        if z is not None and not derivative:
            level, column = np.array([(level, j) for level, columns in enumerate(grouping.z) for j in columns]).T
            block = np.full(len(time), -1) if grouping.order[0] is None else np.maximum(units[:, grouping.order[0]], -1)
            block[(grouping.curve_units[block] != units).any(axis=1)] = -1
            scaled, weights = (
                (z / to_host(self.columns.z_scale))[:, column],
                np.ones(len(time)) if weights is None else weights,
            )
            point = Point(self.columns.unit_time(time), d, scaled, units[:, level], block, weights)
            each = each._replace(tail=scaled**2 * (point.units != ABSENT), point=point)
        sure = z is not None and not is_traced(z) and np.all(np.any(z != 0, axis=1) & np.any(units != ABSENT, axis=1))
        return Targets(each, self.columns.kept, keys, known, time, has_population=not sure)

    def coefficient_sums(self, weights: Float[np.ndarray, "q L"]) -> Targets:
        """For each innermost curve, Σ weights · α over its levels, with α in the user's units."""
        columns = to_host(self.columns)
        units = self.grouping.curve_units
        d = (weights @ columns.random_rotation / columns.z_scale[:, None]).ravel()
        parts = parts_of(self.grouping, units, np.tile(d, (len(units), 1)))
        l = np.zeros((len(units), columns.fixed_basis.size))
        x = np.zeros((len(units), len(columns.x_scale)))
        return Targets(Target(l, tuple(parts), x=x), columns.kept, self.keys, has_population=False)

    @using_numpy()
    def history(
        self,
        labels: Sequence[Labels],
        rows: Sequence[np.ndarray],
        y: np.ndarray,
        offset: Any = None,
        trials: Any = None,
    ) -> tuple[Grouping, History]:
        """All that is known of some units, and of those linked to them. `rows` are time, x, z and weights."""
        grouping, curve = group(self.grouping, labels)
        validation.check_crossed(grouping, self.model.blocks.U.shape[2])
        blocks = compress(self.columns, grouping.levels(), curve, rows)
        assert blocks.rows is not None
        # The family is not known here, so the offset is kept apart for any.
        observed = _observed(blocks.rows.tiles, y, offset, 1.0 if trials is None else trials)
        return grouping, History(blocks, observed, look_up(grouping.labels[0], self.grouping.indexes[0]))


def _observed(tiles: Tiles, y: Array, offset: Scalar | None, trials: Scalar | None) -> Observed:
    """With a column for each replicate. Without trials, the offset is taken out of y."""

    def laid_out(values: Scalar) -> Array:
        return tiles.lay_out(xp.broadcast_to(values, y.shape).reshape(-1, y.shape[-1]).T)

    if trials is None:
        return Observed(laid_out(y if offset is None else y - offset))
    return Observed(laid_out(y), laid_out(0.0 if offset is None else offset), laid_out(trials))


@one_blas_thread()
@using_numpy()
def lay_out(
    grouping: Grouping,
    curve: np.ndarray,
    rows: Sequence[np.ndarray],
    bases: tuple[BSpline, BSpline],
    center: bool,
    constant: Sequence[int],
    names: Sequence[str],
) -> Layout:
    """`rows` are time, x, z and weights, and `curve` is each row's innermost curve."""
    (time, x, z, weights), counts, curves = rows, np.bincount(curve), sum(grouping.z, ())
    (p, size), (q, L) = (x.shape[1], bases[0].size), (z.shape[1], bases[1].size)
    width = size if not len(constant) and is_factored(curve, x, size, q * L) else p * size
    validation.check_size(counts, p, size, q, L, len(grouping.keys), width)
    validation.check_levels(grouping, counts, distinct := len(distinct_times(time)))
    validation.check_crossed(grouping, q * L)
    columns, units, roughness, inner_basis = inner_columns(bases, x, z, weights, center, constant, curves)
    blocks = compress(columns, grouping.levels(), curve, rows)
    compression = blocks.rows
    assert compression is not None

    gram = np.asarray(blocks.W.gram() + blocks.spare_gram)
    lines = np.flatnonzero(roughness.sum(axis=0) == 0)
    if len(time) <= len(lines):
        raise ValueError(f"{len(time)} rows are too few: the terms' straight lines alone need {len(lines)}.")
    validation.check_collinear(gram[np.ix_(lines, lines)], np.asarray(columns.kept)[lines] // size, names)
    if any(validation.null_space((z.T @ z)[np.ix_(own, own)]).size for own in grouping.z):
        raise ValueError("The random terms (the columns of z) are collinear or zero. Remove one of them.")
    line_inverse = np.zeros_like(gram)
    line_inverse[np.ix_(lines, lines)] = np.linalg.inv(gram[np.ix_(lines, lines)])

    gaps = compression.tiles.gaps()[0]
    gaps = gaps[gaps > ROUNDING]
    units = units._replace(gap=np.array(np.median(gaps) if gaps.size else 1.0))
    labels = np.frombuffer(repr(grouping).encode(errors="replace"), np.uint8)
    keys = np.array([_checksum(*jax.tree.leaves(columns)), _checksum(labels)])
    degrees = _most_degrees(grouping, curve, x)[np.asarray(columns.kept) // size]
    subjects, key = np.array(float(len(grouping.labels[0]))), _checksum(keys, curve, *rows)
    model = Model(blocks._replace(rows=None), subjects, roughness, inner_basis, units, key, degrees)
    facts = not validation.null_space(gram).size, bool(np.any(weights != 1)), min(distinct, FEW_TIMES), gaps.size > 0
    own_x = columns.scaled(x[compression.tiles.source[compression.tiles.first[: len(counts)], 0]])
    pools = pooled(blocks, own_x, with_rows=False), pooled(blocks, own_x, with_rows=True)
    return Layout(grouping, columns, compression, model, pools, line_inverse, keys, *facts)


def _most_degrees(grouping: Grouping, curve: np.ndarray, x: np.ndarray) -> Float[np.ndarray, " p"]:
    """A term that is constant within a level's units has at most their number, less that of such terms."""
    most = np.full(x.shape[1], np.inf)
    for unit in grouping.curve_units[curve].T:
        some = np.empty((unit.max() + 1, x.shape[1]))
        some[unit] = x
        between = np.all(np.abs(some[unit] - x) <= 1e-12 * np.abs(x), axis=0)
        most[between] = np.minimum(most[between], max(len(some) - between.sum(), 1))
    return most


def _checksum(*arrays: Any) -> np.ndarray:
    """A number above zero. As an array and not a static value, it lets designs of one shape share a program."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return np.array(total + 1.0)
