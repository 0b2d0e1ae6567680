"""Linear targets, and the rows that a new subject brings along."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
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
    _time: Float[Array, " target"] | None = None  # only to group a study's results
    _has_population: bool = dataclasses.field(default=True, metadata=STATIC)  # whether any d may be zero

    def _combined(self, weights: Float[Array, "sum target"], subject: Int[Array, " target"]) -> "Targets":
        """Weighted sums of targets of at most one part. `subject` tells apart those that share block -1."""
        if not self._block.size:
            return Targets(weights @ self._fixed, resize(self._random, len(weights)), resize(self._block, len(weights)))
        which, row = np.nonzero(weights)
        pairs, pair = np.unique(np.stack([which, subject[row]]), axis=1, return_inverse=True)
        part = (np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0]))[pair.ravel()]
        random = np.zeros((len(weights), part.max(initial=0) + 1, self._random.shape[2]))
        block = np.full(random.shape[:2], -1)
        np.add.at(random, (which, part), weights[which, row, None] * self._random[row, 0])
        block[which, part] = self._block[row, 0]
        return Targets(weights @ self._fixed, random, block, self._history, None, not random.any(axis=(1, 2)).all())

    def _differences(self, left: Int[Array, " pair"], right: Int[Array, " pair"]) -> "Targets":
        """Differences between targets of the same subject."""
        fixed, random = (array[right] - array[left] for array in (self._fixed, self._random))
        return Targets(fixed, random, self._block[left], self._history, None, self._has_population)

    def _padded(self, count: int) -> "Targets":
        history = self._history
        if history is not None:
            history = History(*(resize(array, capacity(len(history.U))) for array in history))
        arrays = (resize(array, count) for array in (self._fixed, self._random, self._block))
        return Targets(next(arrays), next(arrays), next(arrays), history, None, self._has_population)
