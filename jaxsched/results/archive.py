"""The container under every stored result: an ``.npz`` of plain arrays and one JSON header.

Nothing in it is pickled, and the zip's checksums reveal damage.
"""

import functools
import hashlib
import importlib.metadata
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsched.base.files import PathLike, atomic
from jaxsched.engine.metrics import HISTOGRAMS
from jaxsched.results.pooling import GROUPED

FORMAT = 1

Groups = Mapping[str, Mapping[str, Any]]
_installed = functools.cache(importlib.metadata.version)


def versions() -> dict[str, str]:
    """The libraries and the backend that decide a result's last digits."""
    found = {name: _installed(name) for name in ("jaxsched", "jax", "jaxlib", "numpy")}
    return {**found, "backend": jax.default_backend()}


@functools.cache
def source_digest() -> str:
    """A hash of the package's source."""
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


def code_digest() -> str:
    """A hash of the package's source and of JAX's version: all that a traced program depends on."""
    return hashlib.sha256((source_digest() + versions()["jax"]).encode()).hexdigest()


def write(path: PathLike, header: Mapping[str, Any], groups: Groups) -> None:
    """Store ``header`` and named groups of named arrays, atomically."""
    arrays: dict[str, Any] = {
        f"{group}/{name}": np.asarray(array) for group, named in groups.items() for name, array in named.items()
    }
    text = json.dumps({"format": FORMAT, "arrays": list(arrays), **header})
    with atomic(path) as file:
        # Histograms are mostly 0, and traces pack slowly.
        sparse = (groups.get(HISTOGRAMS) or groups.get(GROUPED)) and not groups.get("trace")
        (np.savez_compressed if sparse else np.savez)(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """The header and the groups of a stored file."""
    groups: dict[str, dict[str, np.ndarray]] = {}
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored.zip.testzip() is not None:
                raise zipfile.BadZipFile
            header = json.loads(stored["header"].tobytes())
            version = header["format"]
            for key in header["arrays"] if version == FORMAT else ():
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = stored[key]
    except (FileNotFoundError, PermissionError) as error:
        raise ValueError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    except Exception:  # a damaged zip can fail in a dozen ways
        raise ValueError(f"{path} is damaged or is not a jaxsched result: run it and save it again.") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version!r}, and this jaxsched reads format {FORMAT}: upgrade it.")
    return header, groups
