"""The parameters in the user's units: their checks, and the way to the inner units and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jfmm.backend import (
    Array,
    Portable,
    as_floats,
    engine_for,
    is_traced,
    special,
    transform,
    xp,
)
from jfmm.design import Model, Units
from jfmm.model.families.interface import FAMILIES, Family
from jfmm.model.noise.model import HALF_PERIODS, NOISE_KINDS, Noise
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
    units, noise, varying, serial = model.units, parameters.noise_variance, parameters.varying, parameters.serial
    omega, lam = transform(units.alpha_inverse, parameters.omega), parameters.lam * units.lam
    if family != "gaussian":
        return Variances(xp.ones(()), omega, lam, None, FAMILIES[family].from_reported(noise, parameters.shape))
    if varying is None and serial is None:
        return Variances(noise, omega, lam, None if model.blocks.levels.units else parameters.eta * units.eta)
    phi = [] if varying is None else [varying]
    if serial is not None:
        phi.append(xp.stack([special.logit(serial[0]), xp.log(serial[1] / (units.gap * units.span))]))
    return Variances(
        noise, omega, lam, None, Noise(xp.concatenate(phi), units.gap, serial is not None, model.basis.periodic)
    )


def outward(units: Units, variances: Variances) -> Parameters:
    eta = xp.zeros_like(units.eta) if variances.eta is None else variances.eta / units.eta
    noise, rows, varying, serial, shape = variances.noise, variances.rows, None, None, None
    if isinstance(rows, Family):
        noise, shape = rows.reported()
    elif rows is not None:
        varying = rows.phi[: rows.shapes] if rows.shapes else None
        if rows.serial:
            serial = xp.stack([special.expit(rows.phi[-2]), units.gap * units.span * xp.exp(rows.phi[-1])])
    omega = transform(units.alpha, variances.omega)
    return Parameters(noise, omega, variances.lam / units.lam, eta, varying, serial, shape)


def noise_kinds(parameters: Parameters) -> tuple[str, ...]:
    return tuple(kind for kind in NOISE_KINDS if getattr(parameters, kind) is not None)


def checked_penalty(values: Any, count: int, name: str) -> Array:
    """λ or η, with one value for each of `count` curves."""
    values = as_floats(values, name)
    if values.ndim > 2 or values.shape[-1:] not in ((), (count,)):
        raise ValueError(f"{name} needs one value, or one for each of {count} curves; got shape {values.shape}.")
    if not is_traced(values) and np.any((values < 0) | np.isinf(values)):
        raise ValueError(f"{name} must be finite and not negative, but is {values}.")
    return values + np.zeros(count)


def checked_parameters(model: Model, parameters: Parameters, family: str = "gaussian") -> Parameters:
    """`parameters` as arrays of the model's shapes, all with one leading axis if any has it."""
    if not isinstance(parameters, Parameters):
        raise TypeError(f"Expected jfmm.Parameters, not {type(parameters).__name__}.")
    noise = as_floats(parameters.noise_variance, "noise_variance")
    omega = as_floats(parameters.omega, "omega")
    lam = checked_penalty(parameters.lam, len(model.roughness), "lam")
    eta = checked_penalty(parameters.eta, len(model.units.eta), "eta")
    if omega.shape[-3:] != model.units.alpha.shape or omega.ndim > 4:
        raise ValueError(f"omega must have shape [q, L, L] = {model.units.alpha.shape}, not {omega.shape}.")
    if not is_traced(noise) and (noise.ndim > 1 or np.any(noise <= 0)):
        raise ValueError(f"noise_variance must be a positive number, but is {noise}.")
    if not is_traced(omega) and np.isfinite(omega).all():
        slack = 1e-8 * np.abs(omega).max(axis=(-2, -1), keepdims=True)
        if np.any(np.abs(omega - omega.mT) > slack) or np.any(np.linalg.eigvalsh(omega) < -slack[..., 0]):
            raise ValueError("omega must be a covariance: symmetric and positive semi-definite.")
    fields = {"noise_variance": (noise, 0), "omega": (omega, 3), "lam": (lam, 1), "eta": (eta, 1)}
    fields |= {
        name: (as_floats(vars(parameters)[name], name), axes)
        for name, axes in OPTIONAL.items()
        if name in vars(parameters)
    }
    _check_optional(model, {name: each for name, (each, _) in fields.items()}, family)
    batch = np.broadcast_shapes(*(each.shape[: each.ndim - axes] for each, axes in fields.values()))
    with engine_for(fields):
        return Parameters(
            **{
                name: xp.broadcast_to(each, batch + each.shape[each.ndim - axes :])
                for name, (each, axes) in fields.items()
            }
        )


def _check_optional(model: Model, fields: Mapping[str, Array], family: str) -> None:
    least = {"negative_binomial": 0, "student": 2}.get(family)
    if ("shape" in fields) != (least is not None):
        raise ValueError(f'family="{family}" {"has no" if least is None else "needs a"} shape in the parameters.')
    if least is not None and not is_traced(fields["shape"]) and np.any(fields["shape"] <= least):
        raise ValueError(f'The shape of family="{family}" must be above {least}, but is {fields["shape"]}.')
    most = len(HALF_PERIODS[model.basis.periodic])
    if "varying" in fields and not (fields["varying"].ndim and 0 < fields["varying"].shape[-1] <= most):
        raise ValueError(f"varying needs 1 to {most} coefficients, but has shape {fields['varying'].shape}.")
    serial = fields.get("serial", np.full(2, 0.5))
    if serial.shape[-1:] != (2,) or not is_traced(serial) and (np.any(serial <= 0) or np.any(serial[..., 0] >= 1)):
        raise ValueError(f"serial needs a share between 0 and 1 and a positive reach, but is {serial}.")
    noisy, eta = "varying" in fields or "serial" in fields, fields["eta"]
    if noisy and family != "gaussian":
        raise ValueError(f'Varying or serial noise is not supported with family="{family}". Leave out one of them.')
    if (noisy or family != "gaussian" or model.blocks.levels.units) and not is_traced(eta) and np.any(eta > 0):
        raise ValueError("eta needs one level and white Gaussian noise. Set it to 0.")
