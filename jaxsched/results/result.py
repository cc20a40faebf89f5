"""What `simulate` and `sweep` return, and how it is saved and loaded."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import is_traced, suggest
from jaxsched.base.files import PathLike
from jaxsched.engine.metrics import METRICS, Metrics, metric_named
from jaxsched.results import archive, export
from jaxsched.results.estimate import Estimate, estimate
from jaxsched.results.table import Table, Tabular
from jaxsched.scenario.files import label, to_plain
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

FOLDER_RESULT = "result.npz"
_MOST_ROWS = 40


class Settings(NamedTuple):
    """How a result was run. With its scenario, this reproduces it."""

    seeds: int
    periods: int
    warmup: int
    seed: int | None
    """None if the seed was traced."""
    stride: int
    relaxed: bool
    versions: tuple[tuple[str, str], ...]

    def describe(self) -> str:
        model = "relaxed model, " if self.relaxed else ""
        return f"{model}{self.seeds:,} seeds, {self.periods:,} periods ({self.warmup:,} of warm-up), 95% intervals"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Report(Tabular, Metrics):
    scenario: Scenario
    settings: Settings = dataclasses.field(metadata={"static": True})

    def _axes(self) -> Mapping[str, list[Any]]:
        return {}

    def estimate(self, metric: str) -> Estimate:
        """The mean of ``metric`` over seeds, with its 95% interval."""
        return estimate(self.metrics[metric_named(metric).name], axis=len(self._axes()))

    def summary(self) -> dict[str, Any]:
        """Every metric as ``{"mean": …, "ci95": …}``, ready for JSON."""
        return {name: self.estimate(name).to_json() for name in METRICS}

    def to_csv(self, path: PathLike) -> None:
        """Write one row for each point and seed."""
        export.write_csv(path, self._axes(), self.metrics)

    def to_xarray(self) -> Any:
        """The metrics as an `xarray.Dataset`."""
        run = self.settings
        attributes = {"periods": run.periods, "warmup": run.warmup, "base_seed": run.seed, **dict(run.versions)}
        return export.dataset(self._axes(), self.metrics, attributes)

    def save(self, path: PathLike) -> None:
        """Write everything to one ``.npz`` file, atomically. `load` reads it."""
        header = {
            "scenario": to_plain(self.scenario),
            "settings": {**self.settings._asdict(), "versions": dict(self.settings.versions)},
            "axes": plain_axes(self._axes()) if isinstance(self, Sweep) else None,
        }
        archive.write(
            path, header, {"metrics": self.metrics, "trace": self.trace, "state": getattr(self, "_state", {})}
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(_Report):
    """The metrics of `simulate`: ``[seed]``, or ``[seed, data user]``. Traces are ``[seed, period, ...]``."""

    _state: dict[str, Any] = dataclasses.field(default_factory=dict)

    def difference(self, metric: str, baseline: "Result") -> Estimate:
        """This result less ``baseline``, seed by seed. Pairing makes the interval much narrower."""
        mine, theirs = ((r.settings.seeds, r.settings.seed) for r in (self, baseline))
        if mine != theirs:
            raise ValueError(f"(seeds, seed) is {mine} here and {theirs} in the baseline: run both with the same.")
        name = metric_named(metric).name
        return estimate(np.asarray(self.metrics[name], float) - baseline.metrics[name])

    def _tables(self) -> list[Table]:
        if is_traced(self.metrics) or np.ndim(self.metrics["jain"]) != 1:
            return [Table(f"Result (traced or batched): {self.settings.describe()}", [])]
        found = {name: self.estimate(name) for name in METRICS}
        hidden = [name for name in ("voice_degraded", "lost_j", "unconverged") if not found[name].mean]
        overall = [
            [metric.label, found[name].show(metric.unit)]
            for name, metric in METRICS.items()
            if not metric.by_user and name not in hidden
        ]
        names = ("rate_bps", "backhaul_excess_bps", "buffer_bits")
        losses = self.scenario.channel.data_path_loss_db
        users = [
            [str(k), f"{loss:.1f} dB", *(found[n].at(k).show(METRICS[n].unit) for n in names)]
            for k, loss in enumerate(losses[:_MOST_ROWS])
        ]
        share = f"Data users ({_shown(len(losses))}backhaul share {show(self.scenario.share_bps, 'bit/s')} each)"
        return [
            Table(
                f"{type(self.scenario.scheduler).__name__}: {self.settings.describe()}", [["metric", "mean"], *overall]
            ),
            Table(share, [["user", "path loss", *(METRICS[name].label for name in names)], *users]),
        ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(_Report):
    """The metrics of `sweep`: one leading dimension for each of ``axes``, then as in `Result`."""

    axes: dict[str, list[Any]]
    """The values along each swept path, in SI units."""

    def _axes(self) -> Mapping[str, list[Any]]:
        return self.axes

    def difference(self, metric: str, baseline: Mapping[str, Any]) -> Estimate:
        """Every point less the point at ``baseline``, seed by seed. Axes that it leaves out are matched."""
        values = reference = np.asarray(self.metrics[metric_named(metric).name], float)
        first = {path: along[0] for path, along in self.axes.items()}
        for path, value in baseline.items():
            if path not in self.axes:
                raise ValueError(f"{path!r} is not an axis of this sweep. {suggest(str(path), self.axes)}")
            labels = [label(x) for x in self.axes[path]]
            wanted = label(self.scenario.set({**first, path: value}).get(path))
            if wanted not in labels:
                raise ValueError(f"{path} = {wanted} was not swept: choose from {', '.join(labels)}.")
            reference = reference.take([labels.index(wanted)], axis=list(self.axes).index(path))
        return estimate(values - reference, axis=len(self.axes))

    def _tables(self) -> list[Table]:
        names = ("min_rate_bps", "sum_rate_bps", "downtime", "voice_outage")
        found = {name: self.estimate(name) for name in names}
        points = list(np.ndindex(np.shape(found["downtime"].mean)))
        rows = [
            [label(along[i]) for along, i in zip(self.axes.values(), at, strict=True)]
            + [found[name].at(at).show(METRICS[name].unit) for name in names]
            for at in points[:_MOST_ROWS]
        ]
        title = f"Sweep of {len(points):,} points: {_shown(len(points))}{self.settings.describe()}"
        return [Table(title, [[*self.axes, *(METRICS[name].label for name in names)], *rows])]


def _shown(rows: int) -> str:
    return f"first {_MOST_ROWS} shown, " if rows > _MOST_ROWS else ""


def plain_axes(axes: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Axes as JSON data."""
    return {path: [to_plain(value) for value in along] for path, along in axes.items()}


def read_axes(scenario: Scenario, axes: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Each axis's values as `Scenario.set` stores them."""
    first = {path: along[0] for path, along in axes.items()}

    def stored(path: str, value: Any) -> Any:
        outer = {other: x for other, x in first.items() if not other.startswith(f"{path}.")}
        return scenario.set({**outer, path: value}).get(path)

    return {path: [stored(path, value) for value in along] for path, along in axes.items()}


def load(path: PathLike) -> Any:
    """Read a saved `Result` or `Sweep`, or the folder of a finished sweep."""
    if Path(path).is_dir():
        path = Path(path) / FOLDER_RESULT
        if not path.exists():
            raise ValueError(f"{path.parent} holds no finished sweep: repeat the call that began it, to finish it.")
    header, groups = archive.read(path)
    try:
        scenario = Scenario().set(header["scenario"])
        settings = Settings(**{**header["settings"], "versions": tuple(header["settings"]["versions"].items())})
        metrics = {name: groups["metrics"][name] for name in METRICS}
        if header["axes"] is not None:
            return Sweep(metrics, {}, scenario, settings, read_axes(scenario, header["axes"]))
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is not a whole jaxsched result: load a file that `save` wrote.") from None
    return Result(metrics, groups.get("trace", {}), scenario, settings, groups.get("state", {}))
