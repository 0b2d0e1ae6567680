"""Monte Carlo studies: many simulated data sets, fitted and scored in compiled batches."""

from jfmm.study._designs import scenario
from jfmm.study._runner import run
from jfmm.study._scenario import Estimator, Scenario
from jfmm.study._tables import table1, table2

__all__ = ["Estimator", "Scenario", "run", "scenario", "table1", "table2"]
