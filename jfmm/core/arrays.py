"""Small helpers that let set-up code run in NumPy, which compiles nothing, unless it is being traced."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array, a JAX array or a tracer. Annotations name its axes; mypy does not check them.
Array: TypeAlias = Any

# Marks a dataclass field as part of the pytree's structure.
STATIC = {"static": True}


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
    widths = [(0, size - length if i == axis else 0) for i, length in enumerate(array.shape)]
    return xp.pad(array, widths)


def row_products(a: Array, b: Array) -> Array:
    """The Kronecker product of each row of `a` with the same row of `b`."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            'jfmm needs float64. Run jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
