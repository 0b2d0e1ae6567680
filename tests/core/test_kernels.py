import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from jfmm.core import linalg
from jfmm.core.quantile import two_sided


def positive(*shape):
    factor = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1] + 2))
    return factor @ factor.mT / shape[-1]


@pytest.mark.parametrize("shape", [(5, 1), (5, 7), (3, 20), (7,), (41,), (130,)])
def test_inverse_cholesky_and_its_derivative(shape):
    matrix, direction = positive(*shape), positive(*shape) ** 2 / 100

    def plain(matrix):
        return np.linalg.inv(np.linalg.cholesky(matrix))

    value, slope = jax.jit(lambda m, d: jax.jvp(linalg.inverse_cholesky, (m,), (d,)))(matrix, direction)
    assert_allclose(value, plain(matrix), atol=1e-10)
    assert_allclose(slope, (plain(matrix + 1e-6 * direction) - plain(matrix - 1e-6 * direction)) / 2e-6, atol=1e-5)
    assert np.isnan(jax.jit(linalg.inverse_cholesky)(-matrix)).any()


@pytest.mark.parametrize("q", [1, 2])
def test_trace_form(q):
    directions, left, right = positive(3, q, 4), positive(5, 4 * q), positive(5, 4 * q) ** 2
    full = [block_diag(*direction) for direction in directions]
    plain = [[np.trace(a @ left @ b @ right, axis1=1, axis2=2).sum() for b in full] for a in full]
    packed = directions[..., *np.tril_indices(4)].reshape(3, -1)
    form = jax.jit(lambda left, right: linalg.trace_form(linalg.kronecker_sum(left, right, q), 4))(left, right)
    assert_allclose(packed @ form @ packed.T, plain)


def test_sums_over_blocks():
    left, right = positive(5, 8), positive(5, 8) ** 2
    assert_allclose(linalg.block_sum(left, right), (left.mT @ right).sum(axis=0))
    assert_allclose(linalg.weighted_sum(left[:, 0], right), np.einsum("ni,nij->j", left[:, 0], right))


def test_factored_products():
    x, B, matrix = positive(5, 3)[:, 0], positive(5, 4)[:, :2], positive(12)
    W = np.array([np.kron(*pair) for pair in zip(x, B)])
    assert_allclose(jax.jit(linalg.factored_gram)(x, B), (W.mT @ W).sum(axis=0))
    assert_allclose(jax.jit(linalg.factored_forms)(x, B, matrix), W @ matrix @ W.mT)


def test_pseudo_inverse_leaves_out_flat_directions():
    factor = np.random.default_rng(0).normal(size=(6, 4))
    inverse, floored = linalg.pseudo_inverse(factor @ factor.T, 1e-6)
    assert_allclose(inverse, np.linalg.pinv(factor @ factor.T), atol=1e-7)
    assert_allclose(floored, np.linalg.inv(factor @ factor.T + 1e-6 * np.eye(6)), rtol=1e-6)


def test_traced_t_quantile():
    level, degrees = np.array([[0.5], [0.95], [0.999]]), np.array([1, 1.7, 4, 30, 9e4, 2e5, np.inf])
    assert_allclose(jax.jit(two_sided)(level, degrees), stats.t.ppf((1 + level) / 2, degrees), rtol=1e-6)
