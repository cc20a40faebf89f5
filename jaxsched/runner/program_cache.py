"""Programs kept on disk between commands: as traced, in StableHLO, and as compiled.

Tracing takes longer than loading the compiled code, so with JAX's own cache alone a second command would be little
faster than the first. That cache also never replaces a damaged file, so this one stands in for it.
"""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax import export

from jaxsched.base import internals
from jaxsched.base.files import atomic
from jaxsched.results.archive import code_digest, versions

MOST_BYTES = 256 * 10**6
_TRACED, _COMPILED = ".stablehlo", ".executable"
_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclasses.dataclass(frozen=True)
class ProgramCache:
    """Files with checksums. Beyond ``most_bytes``, those that were used longest ago are deleted."""

    _path: Path
    """JAX reads it by this name."""
    most_bytes: int = MOST_BYTES
    shared: bool = True
    """Whether other programs may keep files in the folder too. Those are then left alone."""

    def get(self, key: str, suffix: str = _COMPILED) -> bytes | None:
        """None if the file is missing or damaged."""
        file, data = self._path / f"{key}{suffix}", b""
        with contextlib.suppress(OSError):
            data = file.read_bytes()
            os.utime(file)
        digest, stored = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return stored if hashlib.sha256(stored).digest() == digest else None

    def put(self, key: str, value: bytes, suffix: str = _COMPILED) -> None:
        with contextlib.suppress(OSError), atomic(self._path / f"{key}{suffix}") as file:  # it may be full or read-only
            file.write(hashlib.sha256(value).digest() + value)

    def trim(self) -> None:
        with contextlib.suppress(OSError):  # another command may be trimming it too
            ours = [x for x in self._path.iterdir() if x.suffix in (_TRACED, _COMPILED) or not self.shared]
            size = 0
            for file in sorted(filter(Path.is_file, ours), key=os.path.getmtime, reverse=True):
                if (size := size + file.stat().st_size) > self.most_bytes:
                    file.unlink()


_in_use: list[ProgramCache] = []


@contextlib.contextmanager
def using(cache: ProgramCache) -> Iterator[None]:
    """Keep programs in ``cache``. Only a process that leaves the package's code as it is may do so."""
    _in_use.append(cache)
    try:
        with internals.compilation_cache_replaced(cache):
            yield
    finally:
        _in_use.pop().trim()


def kept(function: Callable[..., Any], args: tuple, *, like: Any, name: str, platform: str) -> Callable[..., Any]:
    """``function``, which for ``args`` returns a pytree ``like`` this one. ``name`` tells it from all others."""
    if not _in_use or platform != "cpu":  # elsewhere, no stored program has ever been run
        return function
    leaves, structure = jax.tree.flatten(args)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    settings = [x for x in internals.trace_context() if isinstance(x, str | int | None)]
    key = hashlib.sha256(repr((name, structure, shapes, settings, versions(), code_digest())).encode()).hexdigest()
    if (stored := _in_use[-1].get(key, _TRACED)) is None:
        flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
        stored = bytes(export.export(flat, platforms=[platform])(*shapes).serialize())
        _in_use[-1].put(key, stored, _TRACED)
    program = export.deserialize(bytearray(stored))
    return lambda *args: jax.tree.unflatten(jax.tree.structure(like), program.call(*jax.tree.leaves(args)))
