"""The folder in which a sweep keeps its finished chunks.

``sweep.json`` says which sweep it is and how it is cut. ``chunks/`` holds one archive for each finished
chunk. Every file appears atomically and chunks are deterministic, so two runs can share a folder.
"""

import hashlib
import json
import reprlib
import warnings
from pathlib import Path
from typing import Any

from jaxsched.base.files import PathLike, atomic, check_writable
from jaxsched.engine.scan import Groups
from jaxsched.results import archive
from jaxsched.results.health import warn
from jaxsched.results.result import FOLDER_RESULT

FORMAT = 1
_MANIFEST = "sweep.json"


class Folder:
    """A sweep's folder, opened or created."""

    def __init__(self, path: PathLike, identity: dict[str, Any], plug_ins: list[str], cut: tuple[int, int]) -> None:
        """``identity`` and the fingerprints ``plug_ins`` decide the results. A folder's own cut overrides ``cut``."""
        self.path = Path(path)
        file = self.path / _MANIFEST
        check_writable(file)
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        ours = {"format": FORMAT, "id": digest, "cut": cut, "versions": archive.versions(), "sweep": identity}
        if any(plug_ins):
            ours["code"] = {"library": archive.code_digest(), "plug_ins": plug_ins}
        occupied = (self.path / "chunks").exists() or (self.path / FOLDER_RESULT).exists()
        if not occupied and not file.exists():
            self._write_manifest(ours, overwrite=False)
        manifest = self._read_manifest() or self._recover(ours)
        if difference := _difference(manifest["sweep"], identity):
            raise ValueError(f"out = {str(path)!r} holds another sweep: {difference}. Choose another folder.")
        if "code" in ours:
            self._compare_code(manifest.get("code"), ours["code"])
        if manifest["versions"] != ours["versions"]:
            change = _difference(manifest["versions"], ours["versions"])
            warnings.warn(f"{path} was begun elsewhere ({change}): new chunks may differ in rounding.", stacklevel=3)
        self._stamp = {key: manifest[key] for key in ("id", "cut", "code") if key in manifest}
        self.cut: tuple[int, int] = tuple(manifest["cut"])

    def _compare_code(self, stored: Any, ours: Any) -> None:
        if stored and stored["plug_ins"] == ours["plug_ins"]:
            return
        if stored and stored["library"] == ours["library"]:
            raise ValueError(
                f"out = {str(self.path)!r} holds another sweep: a plug-in's code has changed since it was begun. "
                "Choose another folder, or delete this one."
            )
        warn(
            f"{self.path} was begun with other versions of the libraries, so its plug-ins cannot be compared with "
            "yours. If you have edited one since, use another folder."
        )

    def load(self, number: int) -> Groups | None:
        """A chunk's arrays, or None if it still has to be run."""
        file = self._chunk(number)
        if not file.exists():
            return None
        header, groups = _try_reading(file)
        if header.get("stamp") == self._stamp and header.get("chunk") == number:
            return groups
        warnings.warn(f"{file} is damaged, so it is run again.", stacklevel=2)
        return None

    def store(self, number: int, groups: Groups) -> None:
        """Keep a finished chunk."""
        try:
            archive.write(self._chunk(number), {"stamp": self._stamp, "chunk": number}, groups)
        except OSError as error:
            mend = "Finished chunks are kept: free some space, then repeat the call."
            raise OSError(error.errno, f"{self._chunk(number)} cannot be written ({error.strerror}). {mend}") from None

    def _chunk(self, number: int) -> Path:
        return self.path / "chunks" / f"{number:06d}.npz"

    def _write_manifest(self, manifest: dict[str, Any], overwrite: bool) -> None:
        with atomic(self.path / _MANIFEST, overwrite=overwrite) as file:
            file.write(json.dumps(manifest, indent=1).encode())

    def _read_manifest(self) -> dict[str, Any] | None:
        try:
            manifest = json.loads((self.path / _MANIFEST).read_bytes())
            version = manifest["format"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version != FORMAT:
            raise ValueError(
                f"{self.path} has format {version!r}, and this jaxsched reads format {FORMAT}: upgrade it."
            )
        return manifest if {"id", "cut", "versions", "sweep"} <= set(manifest) else None

    def _recover(self, ours: dict[str, Any]) -> dict[str, Any]:
        """Rebuild a lost manifest, if a chunk proves that the folder holds this very sweep."""
        for file in sorted(self.path.glob("chunks/*.npz")):
            stamp = _try_reading(file)[0].get("stamp", {})
            if stamp.get("id") == ours["id"]:
                manifest = {key: value for key, value in ours.items() if key != "code"} | stamp
                self._write_manifest(manifest, overwrite=True)
                return manifest
        raise ValueError(f"out = {str(self.path)!r} holds files that are not this sweep's: choose another folder.")


def _try_reading(file: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        return archive.read(file)
    except ValueError:
        return {}, {}


def _difference(stored: Any, asked: Any, where: str = "") -> str:
    """The first thing that differs, in words."""
    if stored == asked:
        return ""
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in asked | stored:
            if found := _difference(stored.get(key), asked.get(key), f"{where}.{key}".lstrip(".")):
                return found
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked) > 6:
        at = next(i for i, (a, b) in enumerate(zip(stored, asked, strict=True)) if a != b)
        return _difference(stored[at], asked[at], f"{where}[{at}]")
    return f"{where} is {reprlib.repr(stored)} there and {reprlib.repr(asked)} here"
