"""The bytes of a model file: safetensors, with one JSON document and a checksum in the header."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hybridfilt.core.errors import InputError

VERSION = 1
_KEY = "hybridfilt"

Document = dict[str, Any]


def write(path: Path, document: Document, tensors: dict[str, Tensor]) -> None:
    """Write a model file, adding the version and the checksum to its document."""
    document = document | {"version": VERSION}
    header = _canonical(document | {"checksum": _checksum(document, tensors)})
    write_whole(path, safetensors.torch.save(tensors, {_KEY: header}))


def write_whole(path: Path, content: bytes) -> None:
    """Write the whole file, or leave ``path`` as it was."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; name a file in a folder that you can write") from None
    finally:
        if partial.exists():
            partial.unlink()


def read(path: Path) -> tuple[Document, dict[str, Tensor]]:
    """The document and the tensors of a whole, unchanged file whose version this release knows."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; name a model file, such as model.safetensors"
        ) from None
    header = content[8 : 8 + int.from_bytes(content[:8], "little")]  # safetensors starts with its header's length
    if not header.startswith(b"{") or f'"{_KEY}"'.encode() not in header:
        raise InputError(f"{path} is not a hybridfilt model, or is damaged; give a file that hybridfilt.save wrote")
    try:
        document = json.loads(json.loads(header)["__metadata__"][_KEY])
        if document["version"] > VERSION:
            raise newer(path, f"has format version {document['version']}, and this release reads up to {VERSION}")
        tensors = safetensors.torch.load(content)
        if document.pop("checksum") != _checksum(document, tensors):
            raise damaged(path, "its checksum does not match")
    except InputError:
        raise
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RuntimeError):
        raise damaged(path, "it is cut short, or its header is garbled") from None
    return document, tensors


def damaged(path: Path, evidence: str) -> InputError:
    """The error for a damaged file."""
    return InputError(f"{path} is damaged: {evidence}; copy or save it again")


def newer(path: Path, evidence: str) -> InputError:
    """The error for a file from a later release."""
    return InputError(f"{path} {evidence}, so a newer hybridfilt wrote it; upgrade hybridfilt")


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _checksum(document: Document, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(_canonical(document).encode())
    for key, tensor in sorted(tensors.items()):
        digest.update(_canonical([key, str(tensor.dtype), list(tensor.shape)]).encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
