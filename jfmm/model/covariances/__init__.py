"""Models for Ω, the covariance of one random curve. The built-in ones have their derivatives in closed form."""

from jfmm.model.covariances.interface import Covariance, Expansion, Structure, Traced
from jfmm.model.covariances.spectral import RIDGE, Scales, Spectral
from jfmm.model.covariances.unstructured import Unstructured

SHRUNK = Spectral(shrunk=True)
BUILT_IN: dict[str, Structure] = {"shrunk": SHRUNK, "smooth": Spectral(shrunk=False), "unstructured": Unstructured()}
