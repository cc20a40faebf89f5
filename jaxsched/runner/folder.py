"""The folder in which a sweep keeps its finished chunks.

``sweep.json`` says which sweep it is and how it is cut. ``chunks/`` holds one archive for each finished
chunk. Every file appears atomically and chunks are deterministic, so two runs can share a folder. Each chunk
is stamped with the code that made it, so the numbers of two models never meet in one result.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from jaxsched.base.checks import differences, warn
from jaxsched.base.files import PathLike, atomic, check_writable
from jaxsched.engine.metrics import BY_LEVEL
from jaxsched.engine.scan import Groups
from jaxsched.engine.spec import ProgramSpec
from jaxsched.model.channel import Channel
from jaxsched.results import archive
from jaxsched.results.corrections import FIRST_VERSION, corrected_since
from jaxsched.results.result import FOLDER_RESULT
from jaxsched.scenario.scenario import Scenario

FORMAT = 1
_MANIFEST = "sweep.json"


class Folder:
    """A sweep's folder, opened or created."""

    def __init__(
        self,
        path: PathLike,
        identity: dict[str, Any],
        variants: list[tuple[Scenario, ProgramSpec]],
        cut: tuple[int, int],
    ) -> None:
        """``identity`` and the static ``variants`` decide the results. A folder's own cut overrides ``cut``."""
        self.path = Path(path)
        file = self.path / _MANIFEST
        check_writable(file)
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        ours: dict[str, Any] = {"format": FORMAT, "id": digest, "cut": cut, "versions": archive.versions()}
        ours["sweep"] = identity
        ours["code"] = {
            "library": archive.code_digest(),
            "plug_ins": [spec.plugin_checks.fingerprint for _, spec in variants],
            "models": [spec.model_hash for _, spec in variants],
            "source": archive.source_digest(),
            "jax": ours["versions"]["jax"],
        }
        occupied = (self.path / "chunks").exists() or (self.path / FOLDER_RESULT).exists()
        if not occupied and not file.exists():
            self._write_manifest(ours, overwrite=False)
        manifest = self._read_manifest() or self._recover(ours)
        if difference := _difference(manifest["sweep"], identity):
            raise ValueError(f"out = {str(path)!r} holds another sweep: {difference}. Choose another folder.")
        corrected = any(corrected_since(manifest["versions"], scenario) for scenario, _ in variants)
        if corrected or self._holds_another_model(manifest.get("code", {}), ours["code"]):
            manifest = self._start_anew(manifest, ours | {"cut": manifest["cut"]})
        if change := _difference(manifest["versions"], ours["versions"]):
            warn(f"{path} was begun elsewhere ({change}): new chunks may differ in rounding.")
        self._stamp = {key: manifest[key] for key in ("id", "cut", "code") if key in manifest}
        self.cut: tuple[int, int] = tuple(manifest["cut"])

    def _holds_another_model(self, stored: dict[str, Any], ours: dict[str, Any]) -> bool:
        """Whether the package's model has changed. It refuses an edited plug-in, and warns where it cannot tell."""
        if stored.get("models") == ours["models"]:
            return False
        if stored.get("library") == ours["library"] and stored["plug_ins"] != ours["plug_ins"]:
            raise ValueError(
                f"out = {str(self.path)!r} holds another sweep: a plug-in's code has changed since it was begun. "
                "Choose another folder, or delete this one."
            )
        if stored.get("jax") == ours["jax"]:  # another version may trace the same code to other operations
            return True
        if stored.get("source") != ours["source"] or any(ours["plug_ins"]):
            warn(
                f"{self.path} was begun with another version of jaxsched or JAX, so it cannot be checked that its "
                "chunks come from today's model and plug-ins. They are kept. To be sure, use another folder."
            )
        return False

    def _start_anew(self, old: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
        """Move the folder's work into one of its own."""
        aside = self.path / f"earlier-{hashlib.sha256(json.dumps(old).encode()).hexdigest()[:8]}"
        with atomic(aside / _MANIFEST) as file:
            file.write(json.dumps(old, indent=1).encode())
        for name in (FOLDER_RESULT, "chunks"):
            with contextlib.suppress(OSError):  # there is none, or another run has just moved it
                os.replace(self.path / name, aside / name)
        self._write_manifest(ours, overwrite=True)
        warn(
            f"The model has changed since {self.path} was begun, so the sweep starts anew. The old work is in {aside}."
        )
        return ours

    def load(self, number: int, channel: Channel) -> Groups | None:
        """A chunk's arrays, or None if it still has to be run."""
        file = self._chunk(number)
        if not file.exists():
            return None
        header, groups = _try_reading(file)
        if header.get("stamp") == self._stamp and header.get("chunk") == number:
            # Releases before 0.3 padded each metric by user to the most users of any point.
            others = {"voice_path_loss_db": channel.voice_users} | dict.fromkeys(BY_LEVEL)
            return {
                group: {
                    name: x[:, :, : others.get(name, channel.data_users)] if x.ndim == 3 else x
                    for name, x in arrays.items()
                }
                for group, arrays in groups.items()
            }
        warn(f"{file} is damaged or comes from another model, so it is run again.")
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
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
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
                if "models" not in stamp.get("code", {}):
                    manifest["versions"] = ours["versions"] | {"jaxsched": FIRST_VERSION}
                self._write_manifest(manifest, overwrite=True)
                return manifest
        damaged = f", and its {_MANIFEST} is damaged or nested too deeply" * (self.path / _MANIFEST).exists()
        raise ValueError(
            f"out = {str(self.path)!r} holds files that are not this sweep's{damaged}: choose another folder."
        )


def _try_reading(file: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        return archive.read(file)
    except ValueError:
        return {}, {}


def _difference(stored: Any, asked: Any) -> str:
    """The first thing that differs, in words."""
    return next(differences(stored, asked, "there", "here"), "")
