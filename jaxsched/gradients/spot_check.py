"""Every autodiff gradient outside `jit` is compared with secants of the exact model on a few of its seeds.

That finds bias of any kind, and a slope that comes from a few outlying seeds. More seeds are run only while in doubt.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsched.base.checks import warn
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import CHECKS, METRICS, SWING
from jaxsched.engine.scan import Groups
from jaxsched.engine.spec import RunPlan
from jaxsched.gradients import differences
from jaxsched.gradients.computation import SLOPES, Computation
from jaxsched.results.estimate import estimate
from jaxsched.results.health import GradientWarning
from jaxsched.scenario.leaves import Leaves

_PROBES = 4
"""The most directions that are checked."""
_WATCHED = ("min_rate_bps", "downtime", "delay_s")
"""The metrics that are checked in forward mode, which cannot know those that its caller uses."""
_STEPS = (0.04, 0.1)
"""The half-widths of two secants. The model's metrics are staircases, and any slope between the two is right."""
_SHARE_OF_LANES, _FEWEST_LANES, _MOST_SAMPLES = 1 / 16, 32, 8
_DOUBTFUL = 0.08
"""The error, beyond sampling noise, that warns. It is below 10% so that no error of 10% is missed."""
_SURELY = 2.0
"""In intervals of the secants."""
_UNKNOWN_NOISE = 0.1
"""The allowance where reverse mode does not tell each seed's slope."""
_MOST_EXCUSED = 0.2
"""The most of an error that autodiff's own noise can excuse. Its caller sees only the mean, and not that noise."""
_FLAT = 0.02
"""Errors are relative to at least this share of the metric, so that a slope near 0 does not warn."""
_LEAST_SHARE = 0.25
"""For `_FLAT`, a metric that is a share of the time counts as at least this large."""
_WILD = 1.0
"""A slope whose own 95% interval is wider than this share of the true one is carried by a few seeds."""
_LARGE_SWING = 0.15
_MEND = "Pass gradient='differences'"


def is_wanted() -> bool:
    """False where the user ignores `GradientWarning`, and so need not pay for it."""
    for action, message, category, module, _ in warnings.filters:
        if issubclass(GradientWarning, category) and message is None and module is None:
            return action != "ignore"
    return True


class _Sample(NamedTuple):
    points: np.ndarray
    seeds: np.ndarray


class _Claim(NamedTuple):
    """Autodiff's slopes of some functions of the result, along some directions, the *probes*."""

    direction: Leaves
    """``[probe, point, ...]``."""
    weights: Groups
    """``[point, seed, function, ...]``: each function, as a sum over the result."""
    slopes: np.ndarray
    """``[function, probe]``."""
    ci95: np.ndarray | None


class _Verdict(NamedTuple):
    """``[function, probe]``, with errors as shares of the true slopes."""

    nearest: np.ndarray
    """The nearest slope between the secants."""
    miss: np.ndarray
    noise: np.ndarray
    """Of the claim itself, as far as that excuses a miss."""
    doubt: np.ndarray
    """Of the secants."""
    wild: np.ndarray

    @property
    def faulty(self) -> np.ndarray:
        return self.wild | (self.miss - np.hypot(self.noise, self.doubt) > _DOUBTFUL)

    @property
    def is_surely_faulty(self) -> bool:
        """Whether more seeds would hardly clear it. Many slopes are looked at in many rounds, so that takes more."""
        return bool(np.any(self.wild | (self.miss - self.noise - _SURELY * self.doubt > _DOUBTFUL)))

    @property
    def is_clear(self) -> bool:
        """Whether more seeds would hardly find a fault."""
        return bool(
            np.all(self.miss - self.noise + np.minimum(self.doubt / 3, _DOUBTFUL / 2) <= _DOUBTFUL)
            and not self.wild.any()
        )


def _compare(claim: _Claim, secants: list[np.ndarray], size: np.ndarray) -> _Verdict:
    means, intervals = map(np.array, zip(*(estimate(x, axis=-1) for x in secants), strict=True))
    nearest, true, flat = np.clip(claim.slopes, means.min(0), means.max(0)), abs(means.mean(0)), _FLAT * size[:, None]
    # An error counts relative to its own slope, or to the norm of the others without the largest, if that is more.
    rest = np.linalg.norm(np.sort(true, axis=1)[:, :-1], axis=1, keepdims=True)
    scale = np.maximum(true, rest)
    scale = np.where(np.maximum(scale, abs(claim.slopes) / 2) > flat, np.maximum(scale, flat) + 1e-300, np.inf)
    miss, lone = abs(claim.slopes - nearest) / scale, _WILD * 3 * (true + size[:, None])  # one seed has no interval
    noise = _UNKNOWN_NOISE + 0 * miss if claim.ci95 is None else np.minimum(claim.ci95, lone) / scale
    doubt = np.minimum(intervals.max(0), lone) / scale
    wild = (
        (miss > _WILD + 3 * doubt) if claim.ci95 is None else (noise > _WILD + 3 * doubt) | (miss > 3 * (_WILD + doubt))
    )
    return _Verdict(nearest, miss, np.minimum(noise, _MOST_EXCUSED), doubt, wild)


class SpotCheck:
    """The check of one derivative. ``given`` is what goes into its linear ``task``."""

    def __init__(
        self, task: Computation, plan: RunPlan, batch: Batch, given: Groups, run: Callable[[RunPlan, Batch], Groups]
    ) -> None:
        self._task, self._plan, self._given, self._run = task, plan, given, run
        self._batch = batch.varying(task.paths)
        self._sizes = {path: differences.scale(self._batch, path, plan.periods) for path in task.paths}
        numbers = sum(x[0].size for x in self._sizes.values())
        self._probes = min(numbers if task.transposed else given[SLOPES][task.paths[0]].shape[1], _PROBES)

    def compile(self) -> None:
        """Compile the secants' program, which another core can do while the derivative's is compiled."""
        still = {path: np.zeros((self._probes, *x.shape), x.dtype) for path, x in self._sizes.items()}
        self._difference(still, self._samples()[0], self._plan._replace(periods=1, warmup=0))

    def judge(self, found: Groups) -> None:
        """Warn unless ``found``, the task's answer, agrees with the exact model."""
        claim = self._of_pull(found) if self._task.transposed else self._of_push(found)
        secants: list[list[np.ndarray]] = [[] for _ in _STEPS]
        for sample, (turn, step) in itertools.product(self._samples(), enumerate(_STEPS)):
            ends = self._difference({path: step * x for path, x in claim.direction.items()}, sample, self._plan)
            weighed = self._weighed(ends, claim.weights, sample, step * (ends.up - ends.down))
            if weighed is None:
                return  # the caller's function looks at other seeds than these
            slopes, size = weighed
            secants[turn].append(slopes)
            verdict = _compare(claim, [np.concatenate(x, -1) for x in secants if x], size=size)
            if verdict.is_clear:
                return
            if secants[-1] and verdict.is_surely_faulty:
                break
        if verdict.faulty.any():
            worst = np.unravel_index(np.argmax(verdict.faulty * verdict.miss), verdict.miss.shape)
            moved = [path for path, x in claim.direction.items() if x[worst[1]].any()]
            sign = -1 if sum(x[worst[1]].sum() for x in claim.direction.values()) < 0 else 1  # the probe may point down
            claimed, true = sign * claim.slopes[worst], sign * verdict.nearest[worst]
            of = "" if self._task.transposed else f" of {_WATCHED[worst[0]]}"
            warn(
                f"This gradient should not be trusted. Its slope{of} against ln({', '.join(moved)}) is "
                f"{claimed:.3g}, and the exact model's is about {true:.3g}. "
                + self._cause(ends.above, verdict.wild[worst]),
                GradientWarning,
            )

    def _of_push(self, found: Groups) -> _Claim:
        tangents = self._given[SLOPES]
        chosen = np.linspace(0, tangents[self._task.paths[0]].shape[1] - 1, self._probes).round().astype(int)
        direction, factor = self._unit({path: x[:, chosen].swapaxes(0, 1) for path, x in tangents.items()})
        watched = {name: found["metrics"][name][:, :, chosen] for name in _WATCHED if name in found["metrics"]}
        by_lane = np.stack([np.moveaxis(x.mean(tuple(range(3, x.ndim))), -1, 0) for x in watched.values()])
        weights = {name: np.zeros((*x.shape[:2], len(watched), *x.shape[3:])) for name, x in watched.items()}
        for function, weight in enumerate(weights.values()):
            weight[:, :, function] = 1 / weight[:, :, function].size
        slopes = estimate((by_lane * factor[..., None]).reshape(*by_lane.shape[:2], -1), axis=-1)
        return _Claim(direction, {"metrics": weights}, *slopes)

    def _of_pull(self, found: Groups) -> _Claim:
        """Few numbers are probed one by one, and many in groups, each along its own gradient."""
        if SLOPES in found.get(CHECKS, {}):
            sizes = np.concatenate([x.reshape(len(x), -1) for x in self._sizes.values()], axis=1)
            by_lane = found[CHECKS][SLOPES] * sizes[:, None, None] * self._batch.lanes
            return _Claim(
                differences.basis(self._sizes), self._given, *estimate(by_lane.reshape(-1, *by_lane.shape[2:]))
            )
        slopes, numbers, direction = found[SLOPES], 0, {}
        for turn, (path, size) in enumerate(self._sizes.items()):
            entries = np.arange(size[0].size).reshape(size[0].shape)
            probe = (numbers + entries if len(self._sizes) < _PROBES else turn + 0 * entries) % _PROBES
            steepest = slopes[path].sum(1, dtype=float) * size**2
            direction[path] = np.stack([np.where(probe == k, steepest, 0) for k in range(_PROBES)])
            numbers += entries.size
        direction, _ = self._unit(direction)
        along = sum(
            (slopes[path].swapaxes(0, 1)[:, None] * x).sum(tuple(range(2, x.ndim + 1))) for path, x in direction.items()
        )
        return _Claim(direction, self._given, np.asarray(along), None)

    def _unit(self, direction: Leaves) -> tuple[Leaves, np.ndarray]:
        """``direction``, ``[probe, point, ...]``, scaled to change its numbers by 100%, and the factor that does it."""
        squares = [
            np.square(x / self._sizes[path], dtype=float).reshape(*x.shape[:2], -1) for path, x in direction.items()
        ]
        length = np.sqrt(np.concatenate(squares, -1).sum(-1))
        factor = np.divide(1, length, out=np.zeros_like(length), where=length > 0)
        return {path: x * np.expand_dims(factor, tuple(range(2, x.ndim))) for path, x in direction.items()}, factor

    def _samples(self) -> list[_Sample]:
        """The lanes of each round. All rounds have one shape, and so one compilation."""
        batch = self._batch
        lanes = max(int(batch.lanes * _SHARE_OF_LANES) // _FEWEST_LANES, 1) * _FEWEST_LANES
        seeds = min(batch.seeds, max(lanes // batch.points, _FEWEST_LANES if batch.points == 1 else 1))
        stride = max(batch.points * seeds // lanes, 1)
        rounds = [(p, s) for s in range(0, batch.seeds - seeds + 1, seeds) for p in range(stride)][:_MOST_SAMPLES]
        return [_Sample(p + stride * np.arange(batch.points // stride), s + np.arange(seeds)) for p, s in rounds]

    def _difference(self, steps: Leaves, sample: _Sample, plan: RunPlan) -> differences.Difference:
        its_steps, batch = {path: x[:, sample.points] for path, x in steps.items()}, self._batch.take(*sample)
        return differences.take(lambda points: self._run(plan, points), batch.varying(steps), its_steps)

    def _weighed(
        self, ends: differences.Difference, weights: Groups, sample: _Sample, span: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each lane's estimate of the secants, ``[function, probe, lane]``, and each function's size."""
        secants, size, mass, whole_mass = 0.0, 0.0, 0.0, 0.0
        for group, arrays in weights.items():
            for name, every in arrays.items():
                if not every.any():
                    continue
                weight = every[sample.points[:, None], sample.seeds].astype(float)
                weight = weight.reshape(-1, weight.shape[2], weight[0, 0, 0].size)
                above, below = (x[group][name].astype(float).reshape(-1, *weight.shape[::2]) for x in ends[:2])
                least = _LEAST_SHARE if group == "metrics" and name in METRICS and METRICS[name].unit == "%" else 0
                secants += np.einsum("lfn,kln->fkl", weight, above - below)
                size += np.einsum("lfn,ln->f", abs(weight), np.maximum(abs(above + below).mean(0) / 2, least))
                mass += abs(weight).sum((0, 2))
                whole_mass += abs(np.moveaxis(every, 2, 0)).reshape(weight.shape[1], -1).sum(1)
        share = len(sample.points) * len(sample.seeds) / self._batch.lanes
        if not np.any(mass) or np.any(abs(mass - share * whole_mass) > 0.5 * share * whole_mass):
            return None
        span = np.maximum(span, 1e-30).repeat(len(sample.seeds), axis=1)
        return secants * self._batch.lanes / span, np.asarray(size) / share

    def _cause(self, values: Groups, wild: bool) -> str:
        scenario = self._batch.first
        used = values["metrics"]["min_rate_bps"] / scenario.share_bps
        if wild:
            return f"A few wild seeds carry it. {_MEND}, or raise relaxation_width or seeds."
        if 0.9 < np.median(used) < 1.5:
            return f"The cell is near the limit of its backhaul, where the slope changes abruptly. {_MEND}."
        if np.median(values[CHECKS].get(SWING, 0)) > _LARGE_SWING:
            return f"The step size is large for these rates. {_MEND}, or lower scheduler.step_size."
        if np.mean(values["metrics"]["downtime"]) > 1e-3:
            return f"The cell goes down on a few packets, so its slopes are uneven. {_MEND}, or more seeds."
        return f"Smoothing blurs decisions that matter here, as between near and far users. {_MEND}."


def warn_if_not_finite(found: Groups) -> bool:
    """Announce a derivative that is NaN or infinite, and say whether it is."""
    broken = [name for arrays in found.values() for name, x in arrays.items() if not np.isfinite(x).all()]
    if broken:
        names = ", ".join(name for name in broken if name != SLOPES)
        warn(
            f"This gradient is not finite, at {names}. Either the relaxed decisions overshoot, or your own "
            f"function or plug-in has no slope there. {_MEND}, or raise relaxation_width.",
            GradientWarning,
        )
    return bool(broken)
