"""Accuracy and coverage by simulation: python benchmarks/calibration.py [--alternatives] [DESIGN ...]"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jfmm
from jfmm.arrays import predictor
from jfmm.backend import block_diagonal
from jfmm.model import BUILT_IN
from jfmm.prediction import mse, two_sided
from jfmm.study import Estimator, run
from jfmm.study.designs import RECIPES, from_recipe
from jfmm.study.recipes import Recipe, of_functions, stationary

# A guard against tuning to the built-in designs.
DESIGNS = RECIPES | {
    "flat": Recipe(40, (4, 8), of_functions(lambda t: [1.0]), 0.5),
    "fan": Recipe(50, (5, 12), of_functions(lambda t: [2 * t**2, 0.5 * t**0.5, 0.3 * t * np.sin(3 * np.pi * t)]), 0.25),
    "waves": Recipe(
        150, (3, 9), of_functions(lambda t: [np.cos(np.pi * j * t) / (1 + 0.7 * j) for j in range(6)]), 0.4
    ),
    "matern": Recipe(30, (6, 14), stationary(lambda d: (1 + 4.33 * d) * np.exp(-4.33 * d)), 0.3),
}


def weighted_g3(weight: float, student: bool = False) -> str:
    """Register an MSE with another weight on g3. With `student`, it is inflated to give a t interval."""

    def prepare(context: mse.Context) -> mse.Formula:
        default = mse.second_order(context)
        g3 = mse.variance_error(context)
        sensitivity = context.fitted.sensitivity

        def formula(target: mse.Target, weights: mse.Weights) -> jax.Array:
            value = default(target, weights) + (weight - 2) * g3(target, weights)
            if not student:
                return value
            slope = jnp.einsum("tja,gab,tjb->tg", weights.e, block_diagonal(sensitivity.directions.omega), weights.e)
            slope += sensitivity.directions.noise * jnp.sum(weights.raw_s**2, axis=(1, 2))[:, None]
            degrees = 2 * value**2 / mse.form(slope, sensitivity.covariance)
            return value * (two_sided(0.95, degrees) / two_sided(0.95)) ** 2

        return formula

    predictor.FORMULAS[name := f"{weight} g3{', t' * student}"] = prepare
    return name


def other_penalty(off_zero: float, toward_spline: float) -> jfmm.Covariance:
    """The default covariance, with its two penalties multiplied."""
    shrunk = BUILT_IN["shrunk"]

    def penalty(sigma: jax.Array, basis: jfmm.BSpline) -> jax.Array:
        scaled = sigma.at[5:].multiply(toward_spline**0.5)
        return shrunk.expand(scaled, basis).penalty + (1 - off_zero) * (sigma[0] + sigma[1] + sigma[3])

    return jfmm.Covariance(shrunk.start, lambda sigma, basis: shrunk.expand(sigma, basis).factor, penalty)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """The innermost curves' figures, and the coverage of the other targets."""
    by_kind = table[table.time.isna()].set_index(["target", "estimator"])
    innermost, *others = table.target.unique()
    columns = ["true_mse", "error_ratio", "coverage", "coverage_se", "relative_bias", "relative_bias_se", "failed"]
    worst_time = table[table.target == innermost].groupby("estimator").coverage.min()
    covered = {kind: by_kind.coverage[kind] for kind in others}
    return by_kind.loc[innermost].filter(columns).assign(worst_time=worst_time, **covered)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--alternatives", action="store_true", help="compare other penalties and MSEs")
    options = parser.parse_args()
    estimators = {"default": Estimator()}
    if options.alternatives:
        estimators |= {name: Estimator(mse=name) for name in (weighted_g3(1), weighted_g3(1, student=True))}
        estimators["no off-zero"] = Estimator(covariance=other_penalty(0, 1))
        estimators["half shrinkage"] = Estimator(covariance=other_penalty(1, 0.5))
    for name in options.designs or DESIGNS:
        robust = {"student": Estimator(family="student")} if DESIGNS[name].tail_degrees else {}
        found = summarise(run(from_recipe(DESIGNS[name]), options.replicates, estimators=estimators | robust))
        print(name, found.round(4).to_string(), sep="\n", flush=True)
