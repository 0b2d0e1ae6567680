"""Set-up for the tests and for the examples in the docstrings."""

import os

import jax

os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already fill the cores
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # tests spend their time compiling
