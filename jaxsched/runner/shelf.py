"""Traced programs, kept on disk between commands. JAX's own cache keeps what they compile to.

Tracing takes longer than loading the compiled code, so without this a second command would be little faster than the
first. A program is stored as StableHLO, under a hash of all that its tracing can depend on.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax import export

from jaxsched.base.files import atomic
from jaxsched.results.archive import code_digest, versions

_DIGEST_BYTES = hashlib.sha256().digest_size
_folders: list[Path] = []


@contextlib.contextmanager
def in_folder(folder: Path) -> Iterator[None]:
    """Keep programs in ``folder``. Only a process that leaves the package's code as it is may do so."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


def kept(function: Callable[..., Any], args: tuple, *, like: Any, name: str, platform: str) -> Callable[..., Any]:
    """``function``, which for ``args`` returns a pytree ``like`` this one. ``name`` tells it from all others."""
    if not _folders or platform != "cpu":  # elsewhere, no stored program has ever been run
        return function
    leaves, structure = jax.tree.flatten(args)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    identity = repr((name, structure, shapes, platform, versions(), code_digest()))
    path = _folders[-1] / f"{hashlib.sha256(identity.encode()).hexdigest()}.stablehlo"
    if (stored := _read(path)) is None:
        flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
        stored = bytes(export.export(flat, platforms=[platform])(*shapes).serialize())
        with contextlib.suppress(OSError, ValueError), atomic(path) as file:  # a cache may be full or read-only
            file.write(hashlib.sha256(stored).digest() + stored)
    program = export.deserialize(bytearray(stored))
    return lambda *args: jax.tree.unflatten(jax.tree.structure(like), program.call(*jax.tree.leaves(args)))


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    digest, stored = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return stored if hashlib.sha256(stored).digest() == digest else None
