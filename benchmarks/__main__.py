"""Run experiments and print their tables as Markdown."""

import argparse
import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch

from gpytorch_epgp import FitWarning

from .experiments import EXPERIMENTS
from .harness import Settings, megabytes


def in_own_process(arguments: argparse.Namespace, name: str) -> str:
    """What one experiment prints."""
    options = {key: getattr(arguments, key) for key in ("quick", "data", "against", "ours_only")}
    flags = [
        f"--{key.replace('_', '-')}" + f"={value}" * (value is not True)
        for key, value in options.items()
        if value
    ]
    command, environment = [sys.executable, "-m", "benchmarks", name, *flags], {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXPERIMENTS)}; default: all"
    )
    parser.add_argument("--quick", action="store_true", help="a smoke test, whose figures mean nothing")
    parser.add_argument("--data", type=Path, help="the folder with the measured data sets")
    parser.add_argument(
        "--against", metavar="COMMIT", help="also run the `fit` of this commit, such as 60f21af"
    )
    parser.add_argument(
        "--ours-only", action="store_true", help="leave out the slow literal and PINN baselines"
    )
    parser.add_argument("--jobs", type=int, default=1, help="experiments at a time")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments {sorted(unknown)}; choose from {', '.join(EXPERIMENTS)}")
    if arguments.data is not None and not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    if arguments.jobs > 1:
        with ThreadPoolExecutor(arguments.jobs) as pool:
            for output in pool.map(partial(in_own_process, arguments), arguments.names or EXPERIMENTS):
                print(output, flush=True)
        return
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", FitWarning)  # The experiment "warnings" counts them.
    settings = Settings(arguments.quick, arguments.data, arguments.against, arguments.ours_only)
    print(f"{platform.machine()}, torch {torch.__version__}, CPU seconds on one thread")
    before = megabytes("VmRSS")
    for name in arguments.names or EXPERIMENTS:
        torch.manual_seed(0)
        start = sum(os.times()[:4])  # With the child processes, in which some experiments measure memory.
        tables = list(EXPERIMENTS[name](settings))
        seconds = sum(os.times()[:4]) - start
        title = f"\n## {name} ({seconds:.0f} s; this process's peak so far {megabytes() - before:.0f} MB)"
        print(title, *tables, sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
