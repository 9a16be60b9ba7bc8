"""Link a wheel's declared dependencies, and theirs, from this environment into a folder.

    python link_dependencies.py WHEEL FOLDER [EXTRA ...]

A fresh environment that sees the folder need not install torch again, and an undeclared import still fails.
"""

import sys
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement


def link_dependencies(package: metadata.Distribution, extras: set[str], folder: Path, seen: set) -> None:
    for requirement in map(Requirement, package.requires or []):
        marker = requirement.marker
        if requirement in seen or (marker and not any(marker.evaluate({"extra": e}) for e in {"", *extras})):
            continue
        seen.add(requirement)
        dependency = metadata.distribution(requirement.name)
        for name in {file.parts[0] for file in dependency.files} - {"..", "__pycache__"}:
            if not (folder / name).is_symlink():
                (folder / name).symlink_to(dependency.locate_file(name))
        link_dependencies(dependency, requirement.extras, folder, seen)


if __name__ == "__main__":
    wheel, folder = zipfile.Path(sys.argv[1]), Path(sys.argv[2])
    folder.mkdir()
    info = next(entry for entry in wheel.iterdir() if entry.name.endswith(".dist-info"))
    link_dependencies(metadata.PathDistribution(info), set(sys.argv[3:]), folder, set())
