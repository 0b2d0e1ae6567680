"""Linear targets, and the rows that a new subject brings along."""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import Float, Int

from jfmm.core.arrays import STATIC, Array, resize
from jfmm.core.batch import capacity


class History(NamedTuple):
    """Compressed rows that stand in for the fit's, as what is known of the targets' subjects."""

    U: Float[Array, "block row r"]
    W: Float[Array, "block row P"]
    y: Float[Array, "block row"]
    fitted: Int[Array, " block"]  # the same subject's block in the fit, or -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Targets:
    """Quantities to predict, each of the form l'θ + d'α. Build them with `Design.targets`."""

    _fixed: Float[Array, "target P"]
    _random: Float[Array, "target part r"]  # a target's parts belong to different subjects
    _block: Int[Array, "target part"]  # -1 is a subject with no rows
    _history: History | None = None
    _has_population: bool = dataclasses.field(default=True, metadata=STATIC)  # whether any d may be zero

    def _padded(self, count: int) -> "Targets":
        history = self._history
        if history is not None:
            history = History(*(resize(array, capacity(len(history.U))) for array in history))
        arrays = (resize(array, count) for array in (self._fixed, self._random, self._block))
        return Targets(next(arrays), next(arrays), next(arrays), history, self._has_population)
