"""The tuned kernels. Each has the value of a plain formula, and is tested against it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jfmm.core.arrays import Array, is_traced

MANY_BLOCKS = 1024
GROUP = 64  # blocks whose work fits a CPU's cache


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _groups(arrays: Any) -> Any:
    count = len(jax.tree.leaves(arrays)[0])
    if count <= MANY_BLOCKS or count % GROUP or not on_cpu() or not is_traced(arrays):
        return None
    return jax.tree.map(lambda array: array.reshape(count // GROUP, GROUP, *array.shape[1:]), arrays)


def map_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, for one that treats each block by itself. Many blocks go a group at a time."""
    if (groups := _groups(arrays)) is None:
        return function(*arrays)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lax.map(lambda each: function(*each), groups))


def sum_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, for one that sums over the blocks. Many blocks go a group at a time."""
    if (groups := _groups(arrays)) is None:
        return function(*arrays)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: function(*jax.tree.map(lambda leaf: leaf[0], groups))))
    return lax.scan(lambda total, each: (jax.tree.map(jnp.add, total, function(*each)), None), zero, groups)[0]


@jax.custom_jvp
def inverse_cholesky(matrix: Float[Array, "*block k k"]) -> Float[Array, "*block k k"]:
    """L⁻¹, where LL' is the matrix and L is lower triangular. NaN unless the matrix is positive definite."""
    size = matrix.shape[-1]
    if on_cpu() and matrix.ndim == 3 and size <= 16:
        return _eliminate(matrix)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    if on_cpu() and matrix.ndim == 2 and size < 128:
        return _invert_in_panels(factor)
    identity = jnp.broadcast_to(jnp.eye(size), matrix.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    change = root @ tangents[0] @ root.mT
    size = root.shape[-1]
    return root, -((change + change.mT) * (jnp.tri(size) - jnp.eye(size) / 2) / 2) @ root


def _eliminate(matrices: Float[Array, "block k k"]) -> Float[Array, "block k k"]:
    """Gaussian elimination in place, with the blocks on the last axis so that every step is one vector loop.

    LAPACK spends most of its time on so small a matrix in entering and leaving the call.
    """
    size = matrices.shape[-1]
    row, column = jnp.arange(size)[:, None, None], jnp.arange(size)[None, :, None]

    def step(j: Array, work: Array) -> Array:
        pivot_row = lax.dynamic_index_in_dim(work, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(pivot_row, j, allow_negative_indices=False)
        scaled = jnp.where(column == j, 1.0, pivot_row) / pivot
        return jnp.where(row > j, jnp.where(column == j, 0.0, work) - pivot_row[:, None] * scaled, work)

    work = lax.fori_loop(0, size - 1, step, matrices.transpose(1, 2, 0))
    unit_inverse = jnp.where(row > column, work, (row == column).astype(float))
    return (unit_inverse * lax.rsqrt(diagonal(work.transpose(2, 0, 1)).T)[:, None]).transpose(2, 0, 1)


def _invert_in_panels(factor: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """OpenBLAS wakes its threads for a right-hand side of 1024 entries, which can triple a small fit's time."""
    size = len(factor)
    panels = -(-size // (1023 // size))
    width = -(-size // panels)
    rows = np.eye(panels * width, size).reshape(panels, width, size)
    factors = jnp.broadcast_to(factor, (panels, size, size))
    return lax.linalg.triangular_solve(factors, rows, left_side=False, lower=True).reshape(-1, size)[:size]


def diagonal(matrix: Float[Array, "*block k k"]) -> Float[Array, "*block k"]:
    """The diagonal as a strided slice, which compiles to less than `jnp.diagonal`."""
    size = matrix.shape[-1]
    return lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], size * size), 0, None, size + 1, axis=-1)


def log_det(root: Float[Array, "*block k k"]) -> Float[Array, ""]:
    """The summed log-determinants of the matrices with these inverse Cholesky factors."""
    return -2 * jnp.log(diagonal(root)).sum()


def outer(vectors: Float[Array, "*block k"]) -> Float[Array, "*block k k"]:
    return vectors[..., :, None] * vectors[..., None, :]


def transform(matrix: Float[Array, "*batch m k"], covariance: Float[Array, "*batch k k"]) -> Array:
    """MCM', exactly symmetric."""
    product = matrix @ covariance @ matrix.mT
    return (product + product.mT) / 2


def block_sum(a: Float[Array, "block k m"], b: Float[Array, "block k n"]) -> Float[Array, "m n"]:
    """Σ_i a_i'b_i."""
    return sum_blocks(lambda a, b: a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1]), a, b)


def weighted_sum(weights: Float[Array, "block k"], rows: Float[Array, "block k m"]) -> Float[Array, " m"]:
    """Σ_i rows_i'weights_i. As one long product it would compile to a strided loop, ten times slower."""
    return sum_blocks(lambda weights, rows: (weights[:, None] @ rows).sum(axis=(0, 1)), weights, rows)


def factored_gram(x: Float[Array, "block p"], B: Float[Array, "block k s"]) -> Float[Array, "P P"]:
    """Σ_i W_i'W_i for W_i = x_i' ⊗ B_i, which is Σ_i x_ix_i' ⊗ B_i'B_i."""
    return jnp.einsum("nab,ncd->acbd", outer(x), B.mT @ B).reshape(x.shape[1] * B.shape[2], -1)


def factored_forms(x: Float[Array, "block p"], B: Float[Array, "block k s"], matrix: Float[Array, "P P"]) -> Array:
    """Each W_i M W_i' for W_i = x_i' ⊗ B_i."""
    return B @ jnp.einsum("nab,acbd->ncd", outer(x), matrix.reshape(2 * (x.shape[1], B.shape[2]))) @ B.mT


def block_diagonal(blocks: Float[Array, "*batch q L L"]) -> Float[Array, "*batch r r"]:
    *batch, q, size, _ = blocks.shape
    spread = blocks[..., :, :, None, :] * jnp.eye(q)[:, None, :, None]
    return spread.reshape(*batch, q * size, q * size)


def join_diagonal(first: Float[Array, "m m"], second: Float[Array, "n n"]) -> Float[Array, "m+n m+n"]:
    return jnp.pad(first, (0, len(second))) + jnp.pad(second, (len(first), 0))


def diagonal_blocks(matrix: Float[Array, "*batch r r"], q: int) -> Float[Array, "*batch q L L"]:
    size = matrix.shape[-1] // q
    return jnp.stack([matrix[..., i : i + size, i : i + size] for i in range(0, q * size, size)], axis=-3)


def lower_triangle(matrix: Float[Array, "*batch k k"]) -> Float[Array, "*batch entry"]:
    """The entries on and below the diagonal, row by row."""
    size = matrix.shape[-1]
    return _pick(matrix.reshape(*matrix.shape[:-2], size * size), np.flatnonzero(np.tri(size)))


def _pick(values: Array, index: Array) -> Array:
    return values.at[..., index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def kronecker_sum(left: Float[Array, "block r r"], right: Float[Array, "block r r"], q: int) -> Array:
    """Σ_i left_i ⊗ right_i for symmetric matrices, in the entries that q diagonal blocks reach."""
    if q == 1:
        return (lower_triangle(left).T @ lower_triangle(right))[None, None]
    size = left.shape[-1] // q
    left, right = (each.reshape(-1, q, size, q, size) for each in (left, right))
    return jnp.einsum("nkalc,nkbld->klacbd", left, right).reshape(q, q, size * size, -1)


def trace_form(products: Array, size: int) -> Float[Array, "entry entry"]:
    """From a `kronecker_sum`, the matrix of Σ_i tr(X left_i Y right_i) in the lower triangles of X's and Y's blocks."""
    q, _, count, _ = products.shape
    a, b = np.tril_indices(size)
    place = np.arange(size * size).reshape(size, size)
    if q == 1:
        place[a, b] = place[b, a] = np.arange(count)
    both = (products + products.mT).reshape(q, q, -1)
    form = sum(_pick(both, place[a][:, c] * count + place[b][:, d]) for c, d in ((a, b), (b, a)))
    share = np.where(a == b, 0.5, 1.0)
    return (form * share[:, None] * share).transpose(0, 2, 1, 3).reshape(q * len(a), -1)


def pseudo_inverse(matrix: Float[Array, "g g"], floor: Array) -> tuple[Float[Array, "g g"], Float[Array, "g g"]]:
    """The inverse of a semi-definite matrix without its directions far below `floor`, and that of matrix + floor.

    With x = floor / (λ + floor), an eigenvalue λ goes to (1 − x²)³ / λ. An eigendecomposition would have no
    derivative at repeated eigenvalues.
    """
    identity = jnp.eye(len(matrix))
    root = inverse_cholesky(matrix + floor * identity)
    inverse = root.T @ root
    x = floor * inverse
    kept = identity - x @ x
    return inverse @ (identity + x) @ kept @ kept, inverse
