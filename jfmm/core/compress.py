"""Compression of the rows to a few per subject, with nothing lost.

A subject's random curves span at most r dimensions, so a rotation leaves at most r of their rows that depend
on them. The remaining rows of all subjects hold only Wθ and noise, and a second rotation leaves at most P of
those that depend on θ. They are packed into extra blocks with U = 0. What is left is pure noise, of which the
sum of squares is enough. This is the square-root form of the cross-products: it costs the same, and loses no
digits when the noise is small.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jfmm.core.arrays import SLICE, Array, aligned_zeros, is_traced, namespace, one_blas_thread, resize
from jfmm.core.batch import capacity
from jfmm.core.linalg import MANY_BLOCKS


class Response(NamedTuple):
    """A compressed response."""

    blocks: Float[Array, "*replicate block row"]
    rest: Float[Array, "*replicate"]  # the sum of squares that lies in no block


class Factors(NamedTuple):
    """The subjects' blocks of W as x_i' ⊗ B_i, for covariates that never change within a subject."""

    x: Float[Array, "block p"]  # zero in the extra blocks, which have no such form
    B: Float[Array, "block row size"]


class Compression(NamedTuple):
    """The rotation from rows to blocks."""

    order: Int[Array, " rows"]  # sorts the rows by subject; the other fields follow that order
    subject: Int[Array, " rows"]
    starts: Int[Array, " subject"]
    root_weights: Float[Array, " rows"]
    within: Float[Array, "rows row"]  # to the subject's own block
    between: Float[Array, "rows extra"]  # to the extra blocks

    @property
    def blocks(self) -> int:
        """The subjects' blocks and the extra ones."""
        return len(self.starts) + self.between.shape[1] // self.within.shape[1]

    @one_blas_thread()
    def apply(self, y: Float[Array, "*replicate rows"]) -> Response:
        xp = namespace(self, y)
        with np.errstate(invalid="ignore", over="ignore"):  # a bad replicate ends in a status
            y = xp.asarray(y)[..., self.order] * self.root_weights
            own = self._own_blocks(y)
            y = y - self._own_rows(own)
            extra = y @ self.between
            rest = ((y - extra @ self.between.T) ** 2).sum(axis=-1)
        extra = extra.reshape(*y.shape[:-1], extra.shape[-1] // own.shape[-1], own.shape[-1])
        return Response(xp.concatenate([own, extra], axis=-2), rest)

    def expand(self, blocks: Float[Array, "*replicate block row"]) -> Float[Array, "*replicate rows"]:
        """The transpose of the rotation, without the weights, in the rows' own order."""
        count = len(self.starts)
        extra = blocks[..., count:, :].reshape(*blocks.shape[:-2], self.between.shape[1])
        return (self._own_rows(blocks) + extra @ self.between.T)[..., self.order.argsort()]

    def _own_blocks(self, y: Float[Array, "*replicate rows"]) -> Float[Array, "*replicate subject row"]:
        if not is_traced(self, y):
            return (self._sparse() @ y.T).T.reshape(*y.shape[:-1], len(self.starts), -1)
        spread = jnp.moveaxis(y[..., None] * self.within, -2, 0)
        return jnp.moveaxis(jax.ops.segment_sum(spread, self.subject, len(self.starts), indices_are_sorted=True), 0, -2)

    def _own_rows(self, blocks: Float[Array, "*replicate block row"]) -> Float[Array, "*replicate rows"]:
        if not is_traced(self, blocks):
            return blocks[..., : len(self.starts), :].reshape(*blocks.shape[:-2], -1) @ self._sparse()
        return jnp.sum(jnp.asarray(blocks)[..., self.subject, :] * self.within, axis=-1)

    def _sparse(self) -> Any:
        """`within`, as a matrix from all the rows to all the subjects' blocks."""
        from scipy.sparse import csc_array

        rows, k = self.within.shape
        places = np.ravel(np.asarray(self.subject)[:, None] * k + np.arange(k))
        return csc_array((np.ravel(self.within), places, k * np.arange(rows + 1)), (len(self.starts) * k, rows))


def block_rows(counts: Int[Array, " subject"], random_columns: int) -> int:
    """The rows in a block. Unless that would cost time, it is rounded up so that similar data share a program."""
    longest = int(counts.max())
    return min(random_columns, longest if len(counts) > MANY_BLOCKS else 1 << (longest - 1).bit_length())


def _alike(counts: Int[Array, " subject"]) -> Iterator[tuple[int, Int[Array, " member"]]]:
    """Each number of rows, with a cache-sized group of the subjects who have it."""
    for count in np.unique(counts):
        members, size = np.flatnonzero(counts == count), max(1, SLICE // count)
        yield from ((count, members[start : start + size]) for start in range(0, len(members), size))


def compress(
    subject: Int[Array, " rows"], U: Float[Array, "rows r"], W: Float[Array, "rows P"], weights: Array
) -> tuple[Compression, Float[Array, "block row r"], Float[Array, "block row P"]]:
    """The compression of subjects numbered from 0, with the blocks of U and W that it gives, and their padding."""
    order = np.argsort(subject, kind="stable")
    counts = np.bincount(subject)
    starts = np.cumsum(counts) - counts
    root_weights = np.sqrt(weights[order])
    k = block_rows(counts, U.shape[1])
    extra_blocks = -(-min(W.shape[1], int(np.maximum(counts - k, 0).sum())) // k)

    block_U, block_W = (aligned_zeros((capacity(len(counts) + extra_blocks), k, each.shape[1])) for each in (U, W))
    within = np.zeros((len(subject), k))
    long_rows, remainders = [], []
    for count, members in _alike(counts):
        rows = starts[members, None] + np.arange(count)
        own_U, own_W = (matrix[order[rows]] * root_weights[rows, None] for matrix in (U, W))
        if count <= k:
            within[rows, np.arange(count)] = 1.0
            block_U[members, :count], block_W[members, :count] = own_U, own_W
        else:
            Q, block_U[members] = np.linalg.qr(own_U)
            within[rows], block_W[members] = Q, Q.mT @ own_W
            long_rows.append(rows.ravel())
            remainders.append((own_W - Q @ block_W[members]).reshape(-1, W.shape[1]))

    between = np.zeros((len(subject), extra_blocks * k))
    if extra_blocks:
        left, singular, right = np.linalg.svd(np.concatenate(remainders), full_matrices=False)
        rank = min(int(np.sum(singular > 1e-12 * np.linalg.norm(block_W))), extra_blocks * k)
        between[np.concatenate(long_rows), :rank] = left[:, :rank]
        extra = resize(singular[:rank, None] * right[:rank], extra_blocks * k)
        block_W[len(counts) : len(counts) + extra_blocks] = extra.reshape(extra_blocks, k, -1)
    compression = Compression(order, subject[order], starts, root_weights, within, between)
    return compression, block_U, block_W


def factorise(W: Float[Array, "block row P"], x: Float[Array, "rows p"], subject: Array) -> Factors | None:
    """W's factors, if it has them and they save work: a block's B'B should not dwarf its W."""
    (blocks, k, P), p = W.shape, x.shape[1]
    own = np.zeros((blocks, p))
    own[subject] = x
    if p == 1 or (P // p) ** 2 > 3 * k * P or not np.array_equal(own[subject], x):
        return None
    squares = np.sum(own**2, axis=1, keepdims=True)
    dual, B = own / np.where(squares > 0, squares, 1.0), aligned_zeros((blocks, k, P // p))
    return Factors(own, np.einsum("np,nkps->nks", dual, W.reshape(blocks, k, p, -1), out=B))
