"""Files of plain data: tensors, numbers and text."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .description import cannot_save


def write(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Replace `path`, once the new file is complete and can be read. It keeps its permissions."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        try:
            with draft.open("wb") as file:
                torch.save(content, file)
                file.flush()
                os.fsync(file.fileno())
            read(draft)
        except (ValueError, pickle.PicklingError) as error:
            raise cannot_save("this model, which holds an object that is no plain number or text") from error
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> Any:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # torch.load ignores the checksums, and torch.save can be told to leave them out.
                if any(entry.CRC for entry in archive.infolist()) and archive.testzip() is not None:
                    raise zipfile.BadZipFile("A checksum is wrong.")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # Broken archives and pickles raise errors of many kinds.
            raise ValueError(
                f"{path} is damaged, or was not written by gpytorch_epgp.save: it is no intact archive of "
                "plain data. Pickled objects are never loaded."
            ) from error


def plain(tensor: Tensor) -> Tensor:
    """A copy, since a view would bring all of its storage into the file."""
    return tensor.detach().cpu().clone()
