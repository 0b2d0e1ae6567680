"""The choices that `fit` makes for the user: the size of the fixed basis, the noise, and then the covariance.

The basis comes first, since a mean that it cannot follow would pass for serial or varying noise. Serial noise in turn
lowers the deviance of a larger basis, so growth needs the evidence of the check, which serial noise does not give.
Both compare deviances, and so use the shrunk covariance. The adaptive one's other candidates join at the end.
"""

from jfmm.analysis.choosing.basis_and_noise import choose
from jfmm.analysis.choosing.covariance import adapt
from jfmm.analysis.choosing.fitter import Fitter, refusing_if_memory_runs_out
