"""Small helpers that let set-up code run in NumPy, which compiles nothing, unless it is being traced."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

# A NumPy array, a JAX array or a tracer. Annotations name its axes; mypy does not check them.
Array: TypeAlias = Any

# Marks a dataclass field as part of the pytree's structure.
STATIC = {"static": True}

SLICE = 1024  # rows whose work fits a CPU's cache
_BLAS_LOCK = threading.RLock()  # the limit is the whole process's, so overlapping ones would restore it wrongly
_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, else NumPy."""
    return jnp if is_traced(*trees) else np


def as_floats(values: Any, name: str) -> Array:
    """`values` as a float64 array, or an error that names the argument."""
    if isinstance(values, list | tuple | jax.core.Tracer) and is_traced(values):
        return jnp.asarray(values, dtype=float)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}). Convert it first.") from None


def resize(array: Array, size: int, axis: int = 0) -> Array:
    """Cut `array`, or pad it with zeros, to `size` along `axis`."""
    xp = namespace(array)
    array = xp.asarray(array)
    axis %= array.ndim
    if size <= array.shape[axis]:
        return array[(slice(None),) * axis + (slice(size),)]
    if xp is jnp:
        return jnp.pad(array, [(0, size - length if i == axis else 0) for i, length in enumerate(array.shape)])
    padded = aligned_zeros((*array.shape[:axis], size, *array.shape[axis + 1 :]), array.dtype)
    padded[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return padded


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> Array:
    """On a CPU, JAX uses an array in place if it starts on a 64-byte boundary, and copies any other."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, for one that treats each row by itself. NumPy takes a cache-sized slice at a time."""
    count = len(arrays[0])
    if count <= SLICE or is_traced(arrays, first := function(*(array[:1] for array in arrays))):
        return function(*arrays)
    result = np.empty((count, *first.shape[1:]))
    for start in range(0, count, SLICE):
        result[start : start + SLICE] = function(*(array[start : start + SLICE] for array in arrays))
    return result


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads gain nothing on narrow matrices, and then spin for 0.1 s on the cores that a fit needs."""
    with _BLAS_LOCK, _thread_pools().limit(limits=1, user_api="blas"):
        yield


def row_products(a: Array, b: Array) -> Array:
    """The Kronecker product of each row of `a` with the same row of `b`."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            'jfmm needs float64. Run jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
