"""`run`: replicates in chunks, over every device and host."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jfmm import backend
from jfmm.arrays import checked_family, checked_response
from jfmm.backend import Array, as_floats, inner, warn
from jfmm.estimation import REVISIONS, Revision
from jfmm.study import designs, hosts, metrics
from jfmm.study.checkpoint import REVISION, Checkpoint
from jfmm.study.definitions import Estimator, Scenario, completed, solve_options


def run(
    scenario: Scenario | str,
    replicates: int,
    *,
    seed: int = 0,
    estimators: Mapping[str, Estimator] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate, fit and score. There is a row for each estimator and kind of target, overall and by time.

    A replicate whose fit fails is counted in `failed`, with a warning, and is left out of the other columns.

    Args:
        scenario: A `Scenario`, or the name of a built-in one.
        replicates: How many data sets to draw.
        seed: Replicate k's data depend only on this and k.
        estimators: The estimators to compare on the same draws, by name. The default is the default fit, with
            the scenario's noise model and family.
        chunk_size: The replicates between updates of the progress bar and the checkpoint. It changes no result.
            An accelerator takes no more at once than its memory holds.
        checkpoint: A file that lets a killed run resume, or a finished one grow. All hosts must see it. One from
            an earlier release goes on with that release's estimator.
        progress: Whether to show a progress bar. The default is to, on a terminal.
    """
    scenario = designs.scenario(scenario) if isinstance(scenario, str) else scenario
    estimators = {"default": Estimator()} if estimators is None else dict(estimators)
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a jfmm.study.Scenario or a name, not {type(scenario).__name__}.")
    if not estimators or not all(isinstance(each, Estimator) for each in estimators.values()):
        raise TypeError('estimators must map names to Estimators, such as {"default": jfmm.study.Estimator()}.')
    estimators = {name: completed(each, scenario) for name, each in estimators.items()}
    backend.require_usable_jax()
    if chunk_size is None:
        each = 16 * backend.CPU_CHUNK * backend.cores() if backend.on_cpu() else backend.DEVICE_CHUNK
        chunk_size = each * len(jax.devices(backend.chosen_platform()))
    for name, value, least in (("replicates", replicates, 1), ("chunk_size", chunk_size, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or not least <= value < 2**32:
            raise ValueError(f"{name} must be an integer from {least} to 2**32 - 1, not {value!r}.")

    with jax.enable_x64(True):
        chunk_size = int(hosts.gather(np.array(chunk_size)).min())  # they may differ in cores, but must keep in step
        saved = None if checkpoint is None else Checkpoint.read(checkpoint)
        revision, done, totals = (saved.revision, saved.done, saved.totals) if saved else (REVISION, 0, np.zeros(()))
        if np.ptp(hosts.gather(np.array([revision, done])), axis=0).any():
            raise ValueError(f"The hosts see different files at {checkpoint}. Put it where all can read it.")
        scores_of = _scorer(scenario, tuple(estimators.values()), REVISIONS[revision], int(seed), chunk_size)
        settings = {"seed": int(seed), "estimators": [_describe(*item) for item in estimators.items()]}
        if saved is not None:
            saved.require_settings(settings, replicates)
            saved.require_first(scores_of(0, 1), list(estimators.values()))
        elif checkpoint is not None:
            saved = Checkpoint(checkpoint, revision, settings, scores_of(0, 1), done, totals)
        hidden = True if jax.process_index() else None if progress is None else not progress
        with tqdm(total=replicates, initial=done, unit="replicate", disable=hidden, leave=False) as bar:
            while done < replicates:
                count = int(min(chunk_size, replicates - done))
                totals, done = metrics.add(totals, scores_of(done, count)), done + count
                if saved is not None and jax.process_index() == 0:
                    saved._replace(done=done, totals=totals).write()
                bar.update(count)
        table = metrics.table(totals, replicates, list(estimators), scenario)
    for label, failed in table.groupby("estimator", sort=False)["failed"].max().items():
        if failed:
            warn(f"{failed} of {replicates} replicates failed for {label!r}. Its results leave them out.")
    return table


def _describe(name: str, estimator: Estimator) -> str:
    """The options that are plain values. White Gaussian noise goes unsaid, as in a checkpoint of version 1."""
    plain = {
        key: value
        for key, value in vars(estimator).items()
        if key not in ("covariance", "optimizer") or isinstance(value, str)
    }
    plain["noise"] = "+".join(solve_options(estimator).noise) or None
    plain["family"] = None if estimator.family == "gaussian" else estimator.family
    return f"{name}: " + ", ".join(f"{key}={value}" for key, value in plain.items() if value is not None)


def _scorer(
    scenario: Scenario, estimators: tuple[Estimator, ...], revision: Revision, seed: int, chunk_size: int
) -> Callable[..., Array]:
    """A function from the first replicate and a count to their scores, the same on every host."""
    devices, host_count = tuple(jax.local_devices(backend=backend.chosen_platform())), jax.process_count()
    shared, program, size = arguments(scenario, seed), _program(estimators, revision, devices), backend.CPU_CHUNK
    if not backend.on_cpu():
        wanted = min(-(-chunk_size // (host_count * len(devices))), backend.guessed_chunk(inner(scenario.design).model))
        size = backend.measured_chunk(program.lower(shared, np.arange(wanted * len(devices))), wanted)

    def own_scores(start: int, count: int, each: int) -> np.ndarray:
        nonlocal size
        size, call = each, each * len(devices)  # a size that ran out of memory is not tried again
        # One CPU device has many cores, which threads can use. Sharding already keeps several devices busy.
        spread = backend.in_threads if len(devices) == 1 else lambda function, items: list(map(function, items))
        parts = spread(lambda k: np.asarray(program(shared, np.arange(k, k + call))), range(start, start + count, call))
        return np.concatenate(parts)[:count]

    def scores_of(first: int, count: int) -> Array:
        share = -(-count // host_count)
        scores = backend.halving(functools.partial(own_scores, first + share * jax.process_index(), share), size)
        return np.concatenate(hosts.gather(scores))[:count]

    return scores_of


def arguments(scenario: Scenario, seed: int) -> tuple[Any, ...]:
    """The arrays that all replicates share. The offset and the trials are checked here, before they are traced."""
    draw = scenario.draw if isinstance(scenario.draw, jax.tree_util.Partial) else jax.tree_util.Partial(scenario.draw)
    given = {"offset": scenario.offset, "trials": scenario.trials}
    if per_row := {name: as_floats(values, name) for name, values in given.items() if values is not None}:
        y = np.zeros(scenario.design.n_rows)
        checked_response(inner(scenario.design), y, checked_family(scenario.family), False, **per_row)
    return scenario.design, scenario.targets, draw, per_row, metrics.group(scenario)[0], np.uint32(seed)


def replicate_scores(estimators: tuple[Estimator, ...], revision: Revision, shared: Any, numbers: Array) -> Array:
    """Draw, fit and score the numbered replicates, all on the device."""
    design, targets, draw, per_row, groups, seed = shared
    scenario = Scenario(design, targets, draw, **per_row)

    def one(number: Array) -> Array:
        y, truth = (jnp.asarray(array, float) for array in draw(jax.random.fold_in(jax.random.key(seed), number)))
        if (y.shape, truth.shape) != ((design.n_rows,), (targets.count,)):
            raise ValueError(
                f"draw must return a response of {design.n_rows} rows and {targets.count} true values, "
                f"but returns shapes {y.shape} and {truth.shape}."
            )
        return jnp.stack([metrics.score(scenario, groups, each, y, truth, revision) for each in estimators])

    return backend.map_replicates(one, numbers, len(numbers))


@functools.lru_cache(maxsize=32)
def _program(estimators: tuple[Estimator, ...], revision: Revision, devices: tuple[Any, ...]) -> Any:
    split = PartitionSpec("replicate")
    sharded = jax.shard_map(
        functools.partial(replicate_scores, estimators, revision),
        mesh=Mesh(np.array(devices), ("replicate",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    return backend.compile_top_level(sharded)
