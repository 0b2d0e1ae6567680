"""Running a compiled function on one replicate or on many."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend
import numpy as np
from jax import lax

from jfmm.core.arrays import resize
from jfmm.core.linalg import MANY_BLOCKS, on_cpu

# `kernel(options, shared, item)`: static options, arrays common to all replicates, and one replicate's.
Kernel = Callable[[Any, Any, Any], Any]

CPU_CHUNK = 8
DEVICE_CHUNK = 512
CPU_OPTIMISATION = 1
SMALL = 300_000  # numbers in a model whose fit takes well under a second, however it is compiled

# The matrices are small, so XLA's threads and its libraries for large ones cost more than they save.
CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


def _trace_state() -> Any:
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(convention="flax")


with ThreadPoolExecutor(1) as _pool:  # a new thread is outside any transform, even if this import is not
    _TOP_LEVEL = _pool.submit(_trace_state).result()


def is_top_level() -> bool:
    """Whether no transform is active. The arguments cannot tell, since a function may close over a tracer."""
    return _trace_state() == _TOP_LEVEL


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def capacity(count: int) -> int:
    """`count` rounded up: to a power of two while compiling costs far more than running, and finely after."""
    power = 1 << max(4, (count - 1).bit_length())
    step = power if power <= MANY_BLOCKS else power // 16
    return -(-count // step) * step


def map_replicates(function: Callable[[Any], Any], items: Any) -> Any:
    """Apply `function` along the leading axis, in compiled code.

    A CPU takes one replicate at a time: it stays in the cache, and waits for no slower one.
    """
    return lax.map(function, items, batch_size=None if on_cpu() else DEVICE_CHUNK)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=options)()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if known(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if known({name: value})}


def compile_top_level(function: Callable[..., Any], hasty: bool = False, **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with the compiler options that only an outermost call may have.

    Hasty code compiles three times as fast and runs three times as slowly, which suits one small fit.
    """
    level = 0 if hasty else CPU_OPTIMISATION
    tuned = {**_cpu_options(), "xla_backend_optimization_level": level} if on_cpu() else None
    return jax.jit(function, compiler_options=tuned, **options)


def in_threads(function: Callable[[Any], Any], items: range) -> list[Any]:
    """`function` of each item, on all the cores."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work(item: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(device):  # these settings belong to a thread
            return function(item)

    if cores() == 1 or len(items) == 1 or not on_cpu():
        return [function(item) for item in items]
    with ThreadPoolExecutor(2 * cores()) as pool:  # so that a core's next item is queued before it is free
        return list(pool.map(work, items))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes so many objects that Python's garbage collector would take a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def run(kernel: Kernel, options: Hashable, shared: Any, item: Any, batched: bool) -> Any:
    """The kernel's result for one item, or for each along a leading axis if `batched`."""
    top_level = is_top_level()
    small = sum(np.size(leaf) for leaf in jax.tree.leaves(shared)) < SMALL
    compiled = _compiled(kernel, batched, top_level, top_level and small and not batched)
    if not (batched and top_level):
        with _without_collection():
            return compiled(options, shared, item)

    shared, items = jax.device_put(shared), jax.device_get(item)
    count = len(jax.tree.leaves(items)[0])
    size = (CPU_CHUNK if small else 1) if on_cpu() else min(DEVICE_CHUNK if small else 16, capacity(count))

    def chunk(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + size), count - 1)
        return jax.device_get(compiled(options, shared, jax.tree.map(lambda leaf: leaf[rows], items)))

    chunks = in_threads(chunk, range(0, count, size))
    return jax.tree.map(lambda *leaves: resize(np.concatenate(leaves), count), *chunks)


@functools.cache
def _compiled(kernel: Kernel, batched: bool, top_level: bool, hasty: bool) -> Callable[..., Any]:
    def function(options: Hashable, shared: Any, item: Any) -> Any:
        single = functools.partial(kernel, options, shared)
        return map_replicates(single, item) if batched else single(item)

    function.__name__ = kernel.__name__
    return compile_top_level(function, hasty, static_argnums=0) if top_level else jax.jit(function, static_argnums=0)


def to_device(tree: Any) -> Any:
    """The tree with JAX arrays in place of NumPy's, which takes no compilation."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)
