"""One `fit` and its predictions, by this checkout or by the package as it was at another commit.

Run as a script, it reads pickled problems from its input and writes their results to its output.
"""

import contextlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpytorch_epgp import PDESystem, fit

# The seconds of set-up and fit, and the test points' mean, variance, and variance with noise.
Result = tuple[float, Tensor, Tensor, Tensor]


def trial(problem: dict[str, Any]) -> Result:
    start = time.process_time()
    system = PDESystem(problem["equations"], problem["coords"], problem["fields"], problem["params"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(system, problem["x"], problem["y"], progress=False)
        seconds = time.process_time() - start
        with torch.no_grad():
            field = model(problem["x_test"])
            return seconds, field.mean, field.variance, model.likelihood(field).variance


@contextlib.contextmanager
def trials_at(commit: str | None) -> Iterator[Callable[[dict[str, Any]], Result | None]]:
    """`trial` at `commit`, in a process that idles between calls. Without a commit it gives None."""
    if commit is None:
        yield lambda problem: None
        return
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", commit, "gpytorch_epgp"], cwd=root, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"--against: git has no commit {commit}. Run this in a full clone.")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        environment, pipe = os.environ | {"PYTHONPATH": folder}, subprocess.PIPE
        with subprocess.Popen(
            [sys.executable, __file__], stdin=pipe, stdout=pipe, env=environment
        ) as process:

            def remote(problem: dict[str, Any]) -> Result:
                pickle.dump(problem, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)

            yield remote


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(trial(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()
