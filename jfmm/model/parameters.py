"""The parameters in the user's units, and the way to the inner units and back."""

import dataclasses

import jax
from jaxtyping import Float

from jfmm.backend import Array, Portable, special, transform, xp
from jfmm.design import Model, Units
from jfmm.model.families import FAMILIES, Family
from jfmm.model.noise import NOISE_KINDS, Noise
from jfmm.model.variances import Variances

OPTIONAL = {"varying": 1, "serial": 1, "shape": 0}  # and their axes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters(Portable):
    """The variance and smoothing parameters, in plain B-spline coefficients and the data's units.

    Attributes:
        noise_variance: σ², the variance of the noise in a row of weight 1. For Student's t it is the squared scale,
            and for counts 1.
        omega: Ω, the covariance of each random curve's coefficients, level by level. It may be singular.
        lam: λ, the roughness penalty of each fixed curve.
        eta: η, the roughness penalty of each random curve.
        varying: For noise of variance σ² v(t), the coefficients of log v.
        serial: For serial noise, its share ρ of the variance and its reach ℓ in time.
        shape: The negative binomial's k, where the variance is μ + μ²/k; or the degrees of freedom of Student's t.
    """

    noise_variance: Float[Array, ""]
    omega: Float[Array, "q L L"]
    lam: Float[Array, " p"]
    eta: Float[Array, " q"]
    varying: Float[Array, " shape"] | None = None
    serial: Float[Array, " 2"] | None = None
    shape: Float[Array, ""] | None = None

    def __post_init__(self) -> None:
        for name in OPTIONAL:  # so that `vars` lists only the parameters that the model has
            if getattr(self, name) is None:
                object.__delattr__(self, name)


def inward(model: Model, parameters: Parameters, family: str = "gaussian") -> Variances:
    """`eta` is kept only for the plain model, which alone may have one."""
    units = model.units
    noise = parameters.noise_variance
    omega = transform(units.alpha_inverse, parameters.omega)
    lam = parameters.lam * units.lam
    if not FAMILIES[family].is_gaussian:
        return Variances(xp.ones(()), omega, lam, rows=FAMILIES[family].from_reported(noise, parameters.shape))
    if not noise_kinds(parameters):
        return Variances(noise, omega, lam, None if model.blocks.levels.units else parameters.eta * units.eta)
    phi = [] if parameters.varying is None else [parameters.varying]
    if parameters.serial is not None:
        share, reach = parameters.serial
        phi.append(xp.stack([special.logit(share), xp.log(reach / (units.gap * units.span))]))
    rows = Noise(xp.concatenate(phi), units.gap, parameters.serial is not None, model.basis.periodic)
    return Variances(noise, omega, lam, rows=rows)


def outward(units: Units, variances: Variances) -> Parameters:
    rows = variances.rows
    noise = variances.noise
    varying = serial = shape = None
    if isinstance(rows, Family):
        noise, shape = rows.reported()
    if isinstance(rows, Noise) and rows.shapes:
        varying = rows.phi[: rows.shapes]
    if isinstance(rows, Noise) and rows.serial:
        serial = xp.stack([special.expit(rows.phi[-2]), units.gap * units.span * xp.exp(rows.phi[-1])])
    omega = transform(units.alpha, variances.omega)
    eta = xp.zeros_like(units.eta) if variances.eta is None else variances.eta / units.eta
    return Parameters(noise, omega, variances.lam / units.lam, eta, varying, serial, shape)


def noise_kinds(parameters: Parameters) -> tuple[str, ...]:
    return tuple(kind for kind in NOISE_KINDS if getattr(parameters, kind) is not None)
