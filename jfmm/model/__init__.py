"""The mathematics at given parameters: covariances, noise, families, elimination, and the deviance."""

from jfmm.model.covariances.interface import Covariance, Expansion, Structure, Traced
from jfmm.model.covariances.spectral import BUILT_IN, NOISE_OFF_ZERO, RIDGE, SHRUNK, Scales
from jfmm.model.families.interface import FAMILIES, Family
from jfmm.model.families.laplace import first_link
from jfmm.model.gaussian.deviance import Deviance, deviance
from jfmm.model.gaussian.elimination import Elimination, Regression, eliminate
from jfmm.model.gaussian.marginal import Marginal, marginal, shrink
from jfmm.model.gaussian.whitening import Whitened
from jfmm.model.gaussian.working import Working
from jfmm.model.likelihood import Likelihood, Reweighted, along, likelihood, moved_effects, reweight
from jfmm.model.noise.model import NOISE_KINDS, Noise, NoisyRows
from jfmm.model.parameters import (
    OPTIONAL,
    Parameters,
    checked_parameters,
    checked_penalty,
    inward,
    noise_kinds,
    outward,
)
from jfmm.model.variances import Components, Sensitivity, Variances
