"""The progress bar of long work."""

import sys

from tqdm import tqdm

_QUIET_SECONDS = 3.0


def progress_bar(name: str, unit: str, total: int | None = None, is_wanted: bool = True) -> tqdm:
    """One that shows in a terminal or a notebook, after a few seconds."""
    is_watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    is_shown = is_wanted and is_watched
    return tqdm(
        desc=name, total=total, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False, disable=not is_shown
    )
