"""The working problem: rows that a noise model or a family has mixed until their noise is white."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, Scalar, dot_rows, transform, xp
from jfmm.design import Blocks, Compression, Observed, Response, remix
from jfmm.model.gaussian.elimination import Elimination, Regression
from jfmm.model.variances import Components


class Slopes(NamedTuple):
    """The deviance's gradient."""

    components: Components
    phi: Float[Array, " f"]
    log_lam: Float[Array, " p"]
    phi_bend: Scalar = 0.0  # for a φ in which Σ is not linear, its second derivative over its first
    phi_information: Float[Array, "f f"] | None = None  # where the pseudo-responses give only a rough one
    pulls: Sequence[Float[Array, "unit r 1"]] = ()  # at each stage, the scores of the weights' change


class Working(NamedTuple):
    """Build it with `working_problem`."""

    blocks: Blocks
    response: Response

    @property
    def rows(self) -> Compression:
        assert self.blocks.rows is not None
        return self.blocks.rows

    def residuals(self, random: Elimination, fit: Regression) -> Float[Array, "tile slot 1"]:
        """y − Wθ − Uα~ in the rows, which is σ²Σ⁻¹(y − Wθ)."""
        assert self.response.rows is not None
        return self._restored(random, self.response.rows.y - self.rows.tiles.W.times(fit.theta), fit.residual)

    def _restored(self, random: Elimination, rows: Array, residual: Array) -> Array:
        """The rows, with σ²T'(residual) in place of their blocks."""
        own = random.noise * (random.whitened.root.mT @ residual)
        return (
            own if self.rows.Q is None else rows + self.rows.join(own - self.rows.tiles.by_curve(self.rows.Q.mT @ rows))
        )

    def uncertainty(self, random: Elimination, theta_root: Float[Array, "P P"]) -> tuple[Array, Array, Array]:
        """A, B and C, where AB' + CC' is the posterior variance of each curve's fitted rows.

        `theta_root` is that of θ's variance, as in `Marginal`.
        """
        (tiles, Q), (root, U, W), noise = self.rows, random.whitened, random.noise
        identity = np.eye(root.shape[1])
        of_outer = 0.0 if random.outer is None else transform(U, random.outer.posterior()[0])
        known = noise * identity - noise**2 * root.mT @ (identity - of_outer) @ root
        of_theta = self._restored(random, tiles.W.times(theta_root.T), W.times(theta_root.T))
        return self.rows.join(known), xp.broadcast_to(identity, root.shape) if Q is None else Q, of_theta

    def leverage(self, random: Elimination, theta_root: Float[Array, "P P"]) -> Float[Array, "tile slot 1"]:
        """The diagonal of the hat matrix."""
        A, B, C = self.uncertainty(random, theta_root)
        return (dot_rows(A, B) + dot_rows(C, C)) / random.noise


def working_problem(blocks: Blocks, mix: Callable[[Array], Array], y: Float[Array, "tile slot 1"]) -> Working:
    """With `mix` applied to the rows of U and W. `y` is already mixed."""
    blocks = remix(blocks, mix)
    assert blocks.rows is not None
    return Working(blocks, blocks.rows.response(y)._replace(rows=Observed(y)))
