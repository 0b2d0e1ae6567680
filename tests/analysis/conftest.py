import sys

import pytest
from cases import fit, visits


@pytest.fixture(autouse=True)
def close_figures():
    """matplotlib warns once twenty are open."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def fitted():
    """`y ~ x` on the default visits."""
    return fit(visits())


@pytest.fixture(scope="session")
def shrunk():
    """The same with the shrunk covariance, whose MSE is a quadratic form and whose curves' quantiles are normal."""
    return fit(visits(), covariance="shrunk")
