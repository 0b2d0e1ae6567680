"""The adaptive covariance: for each random curve, the weighted average of three ordinary ones."""

from jfmm.estimation.adaptive.averaging import by_averaging
from jfmm.estimation.adaptive.candidates import CANDIDATES
