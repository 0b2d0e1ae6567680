"""The principal components of the variation between subjects."""

import dataclasses

import numpy as np
import pandas as pd

from jfmm.core.arrays import Array
from jfmm.core.design import Design
from jfmm.core.linalg import transform
from jfmm.core.solution import Solution


@dataclasses.dataclass(frozen=True)
class PrincipalComponents:
    """The result of `Fit.components`. A subject's deviation is its scores times the curves, summed.

    Attributes:
        variances: Each component's variance, from the largest down.
        shares: The same, as shares of the total.
        curves: The components by time. Each has a mean square of 1 over the domain.
        scores: Each subject's predicted scores. Like any prediction, they are shrunk toward zero.
    """

    variances: pd.Series
    shares: pd.Series
    curves: pd.DataFrame
    scores: pd.DataFrame


def principal_components(
    design: Design, solution: Solution, curve: int, time: Array, times: pd.Index, subject_name: str
) -> PrincipalComponents:
    rotation = design._columns.random_rotation
    to_orthonormal = np.linalg.inv(rotation)
    values, vectors = np.linalg.eigh(transform(to_orthonormal, solution.parameters.omega[curve]))
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    names = pd.Index([f"PC{i + 1}" for i in range(len(values))])
    subjects = pd.Index(list(design.subjects), name=subject_name, tupleize_cols=False)
    return PrincipalComponents(
        pd.Series(values, names, name="variance"),
        pd.Series(values / values.sum(), names, name="share"),
        pd.DataFrame(design.random_basis(time) @ rotation @ vectors, times, names),
        pd.DataFrame(solution.alpha[:, curve] @ to_orthonormal.T @ vectors, subjects, names),
    )
