import sys

import pytest


@pytest.fixture(autouse=True)
def close_figures():
    """matplotlib warns once twenty are open."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
