"""Fits of the same files by nlmebayes and by a peer, each in a process of its own."""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
HAS_R = shutil.which("Rscript") is not None


class Lane(NamedTuple):
    seconds: list[float]  # of each fit, from the data frame to the standard errors
    logliks: list[float]
    process_seconds: float
    peak_mib: float

    @property
    def warm(self) -> float:
        """The median, leaving out a first fit that had to compile or load."""
        return float(np.median(self.seconds[1:] or self.seconds))


@contextmanager
def data_files(design: Callable[[int, int], pd.DataFrame], size: int, count: int) -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{seed}.csv" for seed in range(count)]
        for seed, file in enumerate(files):
            design(size, seed).to_csv(file, index=False)
        yield files


def ours(model: Any, method: str, files: list[Path], environment: Mapping[str, str] | None = None) -> Lane:
    return _run([sys.executable, __file__, json.dumps(model.to_dict()), method, *files], environment)


def peer(name: str, files: list[Path]) -> Lane:
    return _run(["Rscript", HERE / "peers.R", name, HERE, *files], None)


def speed_over(theirs: Lane, mine: Lane) -> float:
    """A lane counts only if it reached the peer's maximum."""
    if (
        np.array(mine.logliks[: len(theirs.logliks)]) < np.array(theirs.logliks) - 0.02 - 2e-5 * abs(theirs.logliks[0])
    ).any():
        raise RuntimeError(f"The log-likelihoods fall short: {mine.logliks} against {theirs.logliks}.")
    return theirs.warm / mine.warm


def _run(command: list[Any], environment: Mapping[str, str] | None) -> Lane:
    began = time.perf_counter()
    output = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, env=environment)
    seconds, logliks, peaks = np.loadtxt(output.stdout.splitlines(), ndmin=2).T
    return Lane(seconds.tolist(), logliks.tolist(), time.perf_counter() - began, peaks.max())


def _fit_each(arguments: str, method: str, *files: str) -> None:
    import nlmebayes as nb

    model = nb.Model(**json.loads(arguments))
    for file in files:
        data, began = pd.read_csv(file), time.perf_counter()
        fit = nb.fit(model, data, method)
        if not (fit.converged and fit.se.notna().all()):
            sys.exit(str(fit))
        print(time.perf_counter() - began, fit.loglik, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


if __name__ == "__main__":
    _fit_each(*sys.argv[1:])
