"""What `simulate` and `sweep` return, and how it is saved and loaded."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from jaxsched.base.checks import gathering, is_traced, reading_stored, suggest, warn
from jaxsched.base.files import PathLike
from jaxsched.base.parts import plug_ins
from jaxsched.engine.meters.base import Metric
from jaxsched.engine.metrics import HISTOGRAMS, METRICS, Metrics, described, metric_named
from jaxsched.results import archive, export
from jaxsched.results.estimate import Estimate
from jaxsched.results.pooling import Pooled, Seeds
from jaxsched.results.table import Table, Tabular
from jaxsched.scenario.files import label, short_labels, to_plain
from jaxsched.scenario.scenario import Scenario
from jaxsched.units import show

FOLDER_RESULT = "result.npz"
CARRIED_RATES = ("min_rate_bps", "sum_rate_bps")
"""The metrics that are marked where the backhaul cannot carry them."""
_CARRIED = 1.02
"""A sum rate up to this multiple of the capacity counts as carried, as a run may end with bits in a buffer."""
_SHARE = "backhaul_share_bps"
_MOST_ROWS = 40
_OF_QUEUES = (
    "offered_bps",
    "rate_bps",
    "delay_s",
    "delay_p95_s",
    "file_time_s",
    "file_throughput_bps",
    "dropped",
    "late",
    "sleep_wait_s",
)
_NOISE_WITH_QUEUES = ("min_rate_bps", "jain")
"""With finite traffic these tell how unevenly the bits happened to arrive, so tables leave them out."""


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

    def batch_axes(self) -> Mapping[str, list[Any]]:
        """What the dimensions before the seeds stand for. Those that `jax.vmap` made are numbered."""
        *mapped, seeds = np.shape(self.metrics["jain"])
        if seeds != self.settings.seeds:
            raise ValueError(f"The result has shape {(*mapped, seeds)}, with its seeds not last: vmap with out_axes=0.")
        return {"batch" if len(mapped) == 1 else f"batch_{i}": list(range(n)) for i, n in enumerate(mapped)}

    def describe_metric(self, name: str) -> Metric:
        return metric_named(name, described(self.metrics))

    def _announce_nan(self) -> None:
        """A run that was traced could not warn of NaN, so reading its result does."""
        if (
            not (getattr(self, "final_state", True) or is_traced(self.metrics))
            and not np.isfinite(self.metrics["jain"]).all()
        ):
            own = [f"{path} = {type(part).__name__}" for path, part in plug_ins(self.scenario).items()]
            cause = f", or {' or '.join(own)} failed" if own else ""
            message = f"The result holds NaN, as a number was out of range{cause}. Run it outside jit to see which."
            warn(message, RuntimeWarning)

    def _at_each_point(self, function: Callable[[Scenario], float]) -> Any:
        if self.batch_axes() or is_traced(self.scenario):
            return 1.0
        return float(function(self.scenario))

    def _listed_capacity_bps(self) -> np.ndarray:
        return np.asarray(self.scenario.share_bps) * self.scenario.channel.data_users

    def _data_capacity_bps(self) -> np.ndarray:
        """What the backhaul could carry of the data users' rates, at each point. A run may see only part of a trace."""
        if _SHARE not in self.metrics:
            return self._listed_capacity_bps()
        seen_bps = self.metrics[_SHARE][..., 0] * np.isfinite(self.metrics["rate_bps"][..., 0, :]).sum(-1)
        return (
            seen_bps
            if np.isfinite(seen_bps).all()
            else np.where(np.isnan(seen_bps), self._listed_capacity_bps(), seen_bps)
        )

    def over_backhaul(self) -> np.ndarray:
        """At each point, whether the sum rate is more than the backhaul can carry, beyond sampling noise."""
        mean, ci95 = self.estimate("sum_rate_bps")
        return np.asarray(mean - np.where(np.isfinite(ci95), ci95, 0) > _CARRIED * self._data_capacity_bps())

    @property
    def _seeds(self) -> Seeds:
        return Seeds(self.metrics, self.histograms, axis=len(self.batch_axes()), at_each_point=self._at_each_point)

    def pooled(self, metric: str, *, over_users: bool = False, plainly: bool = False) -> Pooled:
        """The samples behind `estimate`."""
        self._announce_nan()
        about = self.describe_metric(metric)
        if about.name not in self.metrics and (plainly or not self._seeds.can_pool(about)):
            raise ValueError(f"{metric} needs a histogram, which results of earlier releases lack: run it again.")
        found = self._seeds.pool(about, over_users, plainly=plainly)
        return found._replace(samples=self.guarded(about, found.samples))

    def estimate(self, metric: str, *, over_users: bool = False) -> Estimate:
        """``metric``, pooled over the seeds, with its 95% interval. The mean can be differentiated.

        A time average is the mean over seeds, a ratio is that of the sums, and a percentile is that of all seeds
        together. ``over_users`` pools a metric by user over the users too.
        """
        return self.pooled(metric, over_users=over_users).estimate

    def summary(self) -> dict[str, Any]:
        """Every metric as ``{"mean": …, "ci95": …}``, ready for JSON."""
        return {name: self.estimate(name).to_json() for name in described(self.metrics)}

    def _exported(self, pooled: bool) -> tuple[export.Axes, dict[str, Any]]:
        self._announce_nan()
        axes, names = self.batch_axes(), described(self.metrics)
        if not pooled:
            return {**axes, "seed": range(self.settings.seeds)}, {name: self.metrics[name] for name in names}
        return axes, {
            name + ending: x
            for name in names
            for ending, x in zip(("", export.INTERVAL), self.estimate(name), strict=True)
        }

    def to_csv(self, path: PathLike | IO[Any], *, pooled: bool = False) -> None:
        """Write one row for each point and seed, to a path or an open file. ``pooled`` writes the estimates."""
        export.write_csv(path, *self._exported(pooled))

    def to_pandas(self, *, pooled: bool = False) -> Any:
        """A `pandas.DataFrame` with the rows of `to_csv`."""
        return export.frame(*self._exported(pooled))

    def to_xarray(self, *, pooled: bool = False) -> Any:
        """The metrics as an `xarray.Dataset`, with each recorded signal as ``trace_<name>``; or only the estimates."""
        run = self.settings
        attributes = {"periods": run.periods, "warmup": run.warmup, "base_seed": run.seed, **dict(run.versions)}
        return export.dataset(*self._exported(pooled), {} if pooled else self.trace, run.stride, attributes)

    def headline(self) -> dict[str, str]:
        """The labels of the metrics with which a table leads, by name. Those by user are pooled over the users."""
        names = ["min_rate_bps", "sum_rate_bps"]
        if finite := "delay_s" in self.metrics:
            some_full = np.isnan(self.metrics["delay_s"]).all(-1).any()
            names = ["sum_rate_bps", "delay_s", "delay_p95_s", *["min_rate_bps"] * bool(some_full)]
            names += [name for name in ("dropped", "late") if np.nansum(self.metrics.get(name, 0))]
        names += ["asleep", "energy_per_bit_j"] * ("wake_ups_per_s" in self.metrics)
        labels = {name: METRICS[name].label for name in [*names, "downtime", "voice_outage"]}
        return labels | ({"sum_rate_bps": "carried load"} if finite else {})

    def _for_a_table(self, metric: str, *, over_users: bool = False) -> Estimate:
        """One seed gives no interval at all, which must not make its every 0 read as unknown."""
        found = self.pooled(metric, over_users=over_users)
        mean, ci95 = found.estimate
        return Estimate(mean, np.where(np.isinf(ci95) & ~found.is_unknown, np.nan, ci95))

    def _rows_by_point(self, title: str) -> list[Table]:
        """A table with a row for each point."""
        names, axes, over = self.headline(), self.batch_axes(), self.over_backhaul()
        found = {name: self._for_a_table(name, over_users=True) for name in names}
        labels = [short_labels(along) for along in axes.values()]
        points = list(np.ndindex(over.shape))
        rows = [
            [along[i] for along, i in zip(labels, at, strict=True)]
            + [_cell(found[name].at(at), METRICS[name], over[at]) for name in names]
            for at in points[:_MOST_ROWS]
        ]
        title = f"{title} of {len(points):,} points: {_shown(len(points))}{self.settings.describe()}"
        return [Table(title, [[*axes, *names.values()], *rows]), *footnote(over)]

    def save(self, path: PathLike) -> None:
        """Write everything to one ``.npz`` file, atomically. `load` reads it."""
        if not isinstance(self, Sweep) and self.batch_axes():
            raise ValueError("A result from jax.vmap has no one scenario to save: use to_csv or to_xarray, or sweep.")
        header = {
            "scenario": to_plain(self.scenario),
            "settings": {**self.settings._asdict(), "versions": dict(self.settings.versions)},
            "axes": plain_axes(self.batch_axes()) if isinstance(self, Sweep) else None,
        }
        groups = {"metrics": self.metrics, "trace": self.trace, HISTOGRAMS: self.histograms}
        archive.write(path, header, groups | {"state": getattr(self, "final_state", {})})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(_Report):
    """The metrics of `simulate`: ``[seed]``, or ``[seed, data user]``. Traces are ``[seed, period, ...]``."""

    final_state: dict[str, Any] = dataclasses.field(default_factory=dict)

    def difference(self, metric: str, baseline: "Result", *, over_users: bool = False) -> Estimate:
        """This result less ``baseline``, seed by seed. Pairing makes the interval much narrower."""
        if not isinstance(baseline, _Report):
            raise ValueError(f"baseline = {baseline!r} is not a Result: give the run to compare with.")
        mine, theirs = ((r.settings.seeds, r.settings.seed) for r in (self, baseline))
        if mine != theirs:
            raise ValueError(f"(seeds, seed) is {mine} here and {theirs} in the baseline: run both with the same.")
        plainly = not all(run._seeds.can_pool(run.describe_metric(metric)) for run in (self, baseline))
        own, other = (run.pooled(metric, over_users=over_users, plainly=plainly) for run in (self, baseline))
        return own.less(other.samples)

    def _share_bps(self) -> float:
        """Each data user's share of the backhaul, on average over the counted periods."""
        return float(self._data_capacity_bps()) / self.scenario.channel.data_users

    def tables(self) -> list[Table]:
        if is_traced(self.metrics):
            return [Table(f"Result (traced): {self.settings.describe()}", [])]
        if self.batch_axes():
            return self._rows_by_point("Batch")
        metrics, over = described(self.metrics), self.over_backhaul()
        found, labels = {name: self._for_a_table(name) for name in metrics}, {}
        hidden = [name for name in ("voice_degraded", "lost_j", "unconverged") if not found[name].mean]
        hidden += [
            "latency_s",
            _SHARE,
            "call_count",
            "in_call",
            "asleep_by_level",
            *["asleep"] * (not self.scenario.has_sleep),
        ]
        if "delay_s" in metrics:
            labels = {
                name: label for name, label in self.headline().items() if name not in ("downtime", "voice_outage")
            }
            labels |= {name: metric.label for name, metric in metrics.items() if name.startswith("file_throughput_p")}
            hidden += [*_NOISE_WITH_QUEUES, *labels]
        labels |= {name: metric.label for name, metric in metrics.items() if not metric.by_user and name not in hidden}
        overall = [
            [label, _cell(self._for_a_table(name, over_users=True), metrics[name], over)]
            for name, label in labels.items()
        ]
        if (levels := found.get("asleep_by_level")) and len(levels.mean) > 1:
            overall += [[f"asleep at level {i + 1}", levels.at(i).show("%")] for i in range(len(levels.mean))]
        names = ["rate_bps", "backhaul_excess_bps", "buffer_bits"]
        if "delay_s" in metrics:
            names = [name for name in _OF_QUEUES if name in metrics and (name != "dropped" or name in labels)]
        names = ["geometry_db"] * ("geometry_db" in metrics) + names
        names += [name for name, metric in metrics.items() if metric.by_user and name not in METRICS]
        losses = found["path_loss_db"].mean if "path_loss_db" in found else self.scenario.channel.data_path_loss_db
        users = [
            [str(k), f"{loss:.1f} dB", *(found[n].at(k).show(metrics[n].unit) for n in names)]
            for k, loss in enumerate(np.asarray(losses)[:_MOST_ROWS])
        ]
        share = f"Data users ({_shown(len(losses))}backhaul share {show(self._share_bps(), 'bit/s')} each)"
        return [
            Table(
                f"{type(self.scenario.scheduler).__name__}: {self.settings.describe()}",
                [["metric", "estimate"], *overall],
            ),
            Table(share, [["user", "path loss", *(metrics[name].label for name in names)], *users]),
            *footnote(over),
        ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(_Report):
    """The metrics of `sweep`: one leading dimension for each of ``axes``, then as in `Result`."""

    axes: dict[str, list[Any]]
    """The values along each swept path, in SI units."""

    def batch_axes(self) -> Mapping[str, list[Any]]:
        return self.axes

    def difference(self, metric: str, baseline: Mapping[str, Any], *, over_users: bool = False) -> Estimate:
        """Every point less the point at ``baseline``, seed by seed. Axes that it leaves out are matched."""
        found = self.pooled(metric, over_users=over_users)
        reference = found.samples
        first = {path: along[0] for path, along in self.axes.items()}
        for path, value in baseline.items():
            if path not in self.axes:
                raise ValueError(f"{path!r} is not an axis of this sweep. {suggest(str(path), self.axes)}")
            labels = [label(x) for x in self.axes[path]]
            wanted = label(self.scenario.set({**first, path: value}).get(path))
            if wanted not in labels:
                raise ValueError(f"{path} = {wanted} was not swept: choose from {', '.join(labels)}.")
            reference = reference.take([labels.index(wanted)], axis=list(self.axes).index(path))
        return found.less(reference)

    @functools.cached_property
    def _points(self) -> list[Scenario]:
        with gathering(), reading_stored():  # the sweep has given their warnings
            return points_of(self.scenario, self.axes)

    def _at_each_point(self, function: Callable[[Scenario], float]) -> Any:
        return np.reshape(
            [float(function(point)) for point in self._points], [len(along) for along in self.axes.values()]
        )

    def _listed_capacity_bps(self) -> np.ndarray:
        swept = {path: along for path, along in self.axes.items() if path.partition(".")[0] == "backhaul"}
        links = [point.backhaul for point in points_of(self.scenario, swept)]
        shape = [len(along) if path in swept else 1 for path, along in self.axes.items()]
        return np.reshape([link.share_bps(data_users=1) for link in links], shape)

    def tables(self) -> list[Table]:
        return self._rows_by_point("Sweep")


def _cell(found: Estimate, metric: Metric, over_backhaul: Any) -> str:
    return found.show(metric.unit) + (" *" if over_backhaul and metric.name in CARRIED_RATES else "")


def footnote(over_backhaul: np.ndarray) -> list[Table]:
    """What the mark on a rate means, if there is one."""
    note = Table("* The backhaul cannot carry these rates: their sum is above its capacity.", [])
    return [note] if over_backhaul.any() else []


def _shown(rows: int) -> str:
    return f"first {_MOST_ROWS} shown, " if rows > _MOST_ROWS else ""


def plain_axes(axes: Mapping[str, list[Any]], *, brief: bool = False) -> dict[str, list[Any]]:
    """Axes as JSON data."""
    return {path: [to_plain(value, brief=brief) for value in along] for path, along in axes.items()}


def points_of(scenario: Scenario, axes: Mapping[str, list[Any]]) -> list[Scenario]:
    """The scenario at every combination of the values in ``axes``. The last axis changes fastest."""
    return [scenario.set(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]


def read_axes(scenario: Scenario, axes: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Each axis's values as `Scenario.set` stores them."""
    first = {path: along[0] for path, along in axes.items()}

    def stored(path: str, value: Any) -> Any:
        outer = {other: x for other, x in first.items() if not other.startswith(f"{path}.")}
        found = scenario.set({**outer, path: value}).get(path)
        is_lone = isinstance(found, np.ndarray) and found.shape == (1,) and not np.ndim(value)
        return float(found[0]) if is_lone else found  # one number for a list of one stays a number

    return {path: [stored(path, value) for value in along] for path, along in axes.items()}


@reading_stored()
def load(path: PathLike) -> Any:
    """Read a saved `Result` or `Sweep`, or the folder of a finished sweep."""
    if Path(path).is_dir():
        path = Path(path) / FOLDER_RESULT
        if not path.exists():
            raise ValueError(f"{path.parent} holds no finished sweep: repeat the call that began it, to finish it.")
    header, groups = archive.read(path)
    histograms = groups.get(HISTOGRAMS, {})
    try:
        scenario = Scenario().set(header["scenario"])
        settings = Settings(**{**header["settings"], "versions": tuple(header["settings"]["versions"].items())})
        metrics = {"jain": groups["metrics"]["jain"], **groups["metrics"]}  # whichever metrics its release had
        if header["axes"] is not None:
            return Sweep(metrics, {}, scenario, settings, read_axes(scenario, header["axes"]), histograms=histograms)
    except (KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is not a whole jaxsched result: load a file that `save` wrote.") from None
    return Result(metrics, groups.get("trace", {}), scenario, settings, groups.get("state", {}), histograms=histograms)
