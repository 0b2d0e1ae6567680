"""A study's running totals on disk."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jfmm._files import read_archive, write_archive
from jfmm.core import checks
from jfmm.core.arrays import Array
from jfmm.study._metrics import MEANS

FORMAT, VERSION = "jfmm checkpoint", 1


def _same_fit(saved: Array, scores: Array) -> bool:
    """Another release or machine stops Newton elsewhere within its tolerance, so the last digits are free.

    σ̂ tells apart the data and the models, and the squared error the targets. The header names the other options.
    """
    columns = {1 + MEANS.index("sigma"): 1e-4, 1 + MEANS.index("true_mse"): 1e-2}
    return saved.shape == scores.shape and all(
        np.allclose(saved[..., column], scores[..., column], tolerance, 0, True)
        for column, tolerance in columns.items()
    )


class Checkpoint(NamedTuple):
    """A scenario is code, which cannot be compared. So the first replicate's scores stand in for it."""

    path: str | os.PathLike[str]
    settings: Mapping[str, Any]
    first: Array

    def read(self, replicates: int) -> tuple[int, Array] | None:
        """The replicates done and their totals, or None to start afresh."""
        path = Path(self.path)
        if not path.exists():
            return None
        with open(path, "rb") as file:
            is_cut_off = b"PK\x03\x04".startswith(file.read(4)) and not zipfile.is_zipfile(file)
        if is_cut_off:
            checks.warn(f"The checkpoint {path} is cut off, so the study starts from the beginning.")
            return None
        header, arrays = read_archive(path, FORMAT, VERSION)
        differing = [name for name, value in self.settings.items() if header["settings"].get(name) != value]
        if not differing and not _same_fit(arrays["first"], self.first):
            differing = ["scenario or estimators"]
        if differing or header["done"] > replicates:
            raise ValueError(
                f"The checkpoint {path} comes from other settings ({', '.join(differing) or 'more replicates'}). "
                "Use those, another path, or delete it."
            )
        return header["done"], arrays["totals"]

    def write(self, done: int, totals: Array) -> None:
        header = {"format": FORMAT, "version": VERSION, "settings": self.settings, "done": done}
        write_archive(self.path, header, {"first": self.first, "totals": totals})
