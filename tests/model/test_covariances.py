"""The built-in covariances' closed forms, against the formulas as written and JAX's derivatives of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jfmm
from jfmm.backend import using_numpy
from jfmm.design.basis import orthonormal
from jfmm.model import BUILT_IN, Traced


def written_out(name, basis):
    """The covariance as a user would write it from the manual."""
    size = basis.size
    roughness = np.diag(basis.roughness())
    rows, columns = np.tril_indices(size, m=size if name == "unstructured" else 4)

    def unpack(sigma):
        sigma = jnp.insert(sigma, 1, jnp.zeros(2)) if basis.periodic else sigma
        return sigma[:5] if name == "shrunk" else jnp.append(sigma, 0), sigma[5:]

    def factor(sigma, _):
        if name == "unstructured":
            lower = jnp.zeros((size, size)).at[rows, columns].set(sigma)
            return lower + lower.T
        f, k = unpack(sigma)
        Lambda = jnp.diag(jnp.exp(f[3]) * np.maximum(roughness, 1) ** (-jnp.exp(f[4]) / 2)).at[0, 0].set(jnp.exp(f[0]))
        Lambda = Lambda if basis.periodic else Lambda.at[1, :2].set(jnp.array([f[2], jnp.exp(f[1])]))
        K = jnp.eye(size).at[rows, columns].set(jnp.where(rows == columns, jnp.exp(k), k)) if len(k) else np.eye(size)
        return Lambda @ K

    def penalty(sigma):
        f, k = unpack(sigma)
        if name == "smooth":
            return 0.001 * f @ f
        weights = 6 * np.maximum(1, (rows + 1) / 4) * (1 + (rows == columns))
        return weights @ k**2 + 4 * f[4] ** 2 - (f[0] + f[1] + f[3]) + 0.001 * f[:4] @ f[:4]

    return Traced(jfmm.Covariance(None, factor, None if name == "unstructured" else penalty))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("name", BUILT_IN)
def test_closed_forms_match_autodiff(name, periodic):
    basis = orthonormal(jfmm.BSpline(6, periodic=periodic)).basis
    rng = np.random.default_rng(0)
    sigma = 0.3 * rng.normal(size=len(BUILT_IN[name].start(basis)))
    weights = rng.normal(size=(6, 6))

    def everything(structure, sigma):
        *values, hessians, _ = structure.expand(sigma, basis)
        return *values, *hessians(weights)

    expected = jax.jit(everything, static_argnums=0)(written_out(name, basis), sigma)
    for found, right in zip(using_numpy()(everything)(BUILT_IN[name], sigma), expected, strict=True):
        assert_allclose(found, right, atol=1e-12)
