"""One small adapter for each program. Each fits `y ~ x` to every replicate, and predicts the targets.

An adapter returns a function of the responses, which returns the estimates, their MSEs and the seconds it took.
As a script, this file is the worker that `speed.py` starts.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Result = tuple[np.ndarray, np.ndarray, float]
Fitter = Callable[[np.ndarray], Result]
Task = dict[str, np.ndarray]


def timed(fit: Callable[[np.ndarray], Any]) -> Fitter:
    def run(y: np.ndarray) -> Result:
        start = time.perf_counter()
        return *fit(y), time.perf_counter() - start

    return run


def with_jfmm(task: Task, batched: bool = True) -> Fitter:
    import jax

    import jfmm

    jax.config.update("jax_enable_x64", True)

    def fit(y: np.ndarray) -> Any:
        design = jfmm.Design.from_arrays(task["time"], task["subject"], task["x"])
        targets = design.targets(task["new_time"], task["new_subject"], task["new_x"])
        found = []
        for each in [y] if batched and len(y) > 1 else y:
            solution = jfmm.solve(design, each)
            if not np.all(solution.converged):
                raise RuntimeError("A fit did not converge.")
            found.append(jfmm.predict(design, solution, targets))
        return np.vstack([each.estimate for each in found]), np.vstack([each.mse for each in found])

    return timed(fit)


def with_gpboost(task: Task) -> Fitter:
    import gpboost

    def splines(prefix: str) -> np.ndarray:
        from scipy.interpolate import BSpline

        values = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, 4), 1, 1, 1], np.eye(6), 3)(task[prefix + "time"])
        return np.hstack([values, values * task[prefix + "x"][:, 1:]])

    def fit(y: np.ndarray) -> Any:
        X, new = splines(""), {"X_pred": splines("new_"), "gp_coords_pred": task["new_time"]}
        found = []
        for each in y:
            model = gpboost.GPModel(
                gp_coords=task["time"], cov_function="matern", cov_fct_shape=1.5, cluster_ids=task["subject"]
            )
            model.fit(np.ascontiguousarray(each), X=X)  # it misreads a strided array
            found.append(
                model.predict(**new, cluster_ids_pred=task["new_subject"], predict_var=True, predict_response=False)
            )
        return np.array([each["mu"] for each in found]), np.array([each["var"] for each in found])

    return timed(fit)


def with_mgcv(task: Task) -> Fitter:
    def fit(y: np.ndarray) -> Result:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for file, prefix in (("rows", ""), ("targets", "new_")):
                points = np.c_[task[prefix + "time"], task[prefix + "subject"], task[prefix + "x"][:, 1]]
                np.savetxt(folder / file, points)
            np.savetxt(folder / "y", y)
            subprocess.run(["Rscript", Path(__file__).with_name("bam.R"), folder], check=True)
            estimate, mse = np.split(np.loadtxt(folder / "out", ndmin=2), 2, axis=1)
            return estimate, mse, float(np.loadtxt(folder / "seconds"))

    return fit


ADAPTERS = {
    "jfmm": with_jfmm,
    "jfmm, one at a time": lambda task: with_jfmm(task, batched=False),
    "GPBoost": with_gpboost,
    "mgcv": with_mgcv,
}


def how_to_install(program: str) -> str | None:
    """None if the program is there."""
    if program == "GPBoost" and not importlib.util.find_spec("gpboost"):
        return 'pip install ".[benchmarks]"'
    if program == "mgcv" and (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    ):
        return "install R with mgcv; on Debian, apt-get install r-base-core r-cran-mgcv libopenblas0-pthread"
    return None


def serve(program: str, path: str) -> None:
    """Warm up, and then fit all the replicates once for each line of input. Each answer is the seconds."""
    task = dict(np.load(path))
    fit = ADAPTERS[program](task)
    print("answer", fit(task["y"][:2])[2], flush=True)
    for _ in sys.stdin:
        estimate, mse, seconds = fit(task["y"])
        np.savez(path, estimate=estimate, mse=mse)
        del estimate, mse
        print("answer", seconds, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
