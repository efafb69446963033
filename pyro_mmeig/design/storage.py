"""The file format of a sequential design: versioned JSON with a checksum."""

import hashlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError

FORMAT = "pyro_mmeig.SequentialDesign"
VERSION = 1


def encode(tensor: Tensor) -> dict[str, Any]:
    """A tensor as JSON. Python prints each float with enough digits to restore it exactly."""
    dtype = str(tensor.dtype).removeprefix("torch.")
    return {"dtype": dtype, "shape": list(tensor.shape), "values": tensor.flatten().tolist()}


def decode(entry: dict[str, Any]) -> Tensor:
    """The inverse of `encode`."""
    return torch.tensor(entry["values"], dtype=getattr(torch, entry["dtype"])).reshape(
        entry["shape"]
    )


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves either the old or the new one."""
    target = Path(path).resolve()
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(state), "state": state}
    text = json.dumps(document, indent=1, allow_nan=False)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise type(error)(error.errno, f"Nothing was saved: {error.strerror}", str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The state in a file, after checking its format, version and checksum."""
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise EIGError(
            f"{path} is damaged: it is not valid JSON ({error}). Restore a copy."
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise EIGError(f"{path} was not written by SequentialDesign.save. Check the path.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise EIGError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade pyro_mmeig."
        )
    if version != VERSION or document.get("sha256") != _checksum(document.get("state")):
        raise EIGError(
            f"{path} is damaged or was edited: its checksum or version is wrong. Restore a copy, "
            "or read the rounds from the file and pass them to observe() on a new SequentialDesign."
        )
    state: dict[str, Any] = document["state"]
    return state
