"""The slow time scale: the battery through all the weather."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.fusion import as_one_kernel
from jaxsched.base.numerics import as_floats
from jaxsched.model.traffic import DailyTraffic
from jaxsched.runner import workers
from jaxsched.runner.compiled import Compiled
from jaxsched.runner.threads import fetched
from jaxsched.scenario.scenario import Scenario
from jaxsched.site.calendar import STEP_S, YEAR_S, Calendar
from jaxsched.site.curve import Curve
from jaxsched.site.step import Site, State, StepInputs, System, empty, step
from jaxsched.units import HOUR_S

_MOST_PASSES = 1000
_SETTLED = 1e-6
"""The charge is periodic once a year changes it by less than this share of the capacity."""
_PIECE_STEPS = 1000
"""Sums start afresh this often, so that float32 loses nothing of them."""


class Year(NamedTuple):
    """Operation step by step. ``charge`` is a share of the capacity, and includes the final one."""

    step_s: Any
    charge: Any
    down: Any
    """The share of the step for which the site was switched on, but down."""
    rate_bps: Any
    """``[step, user]``."""
    voice_outage: Any


class Operation(NamedTuple):
    """A `Year`, and what else sizing reads of it."""

    step_s: Any
    charge: Any
    down: Any
    rate_bps: Any
    voice_outage: Any
    on: Any
    """The share of the step outside the off hours."""
    drawn_w: Any
    cycled_j: Any
    """The energy into or out of the battery."""

    def as_year(self) -> Year:
        return Year(**{name: getattr(self, name) for name in Year._fields})

    def downtime(self, steps: Any = slice(None)) -> float:
        """As a share of the time for which the site was switched on."""
        return float(self.down[steps].sum() / max(self.on[steps].sum(), 1e-9))

    def longest_outage_h(self) -> float:
        """From going down to being up again for a whole step. Off hours neither end an outage nor count in it."""
        down, on = self.down[self.on > 0], self.on[self.on > 0]
        out = down > 0
        lost = np.where(np.roll(out, 1) & out & np.roll(out, -1), on, down)
        out, lost = (np.roll(x, -np.argmin(out)) for x in (out, lost))  # an outage may span the closed year's end
        return float(np.bincount(np.cumsum(~out), weights=lost).max() * self.step_s / HOUR_S)


class Score(NamedTuple):
    """``[system]``."""

    downtime: np.ndarray
    min_rate_bps: np.ndarray
    cycles_per_year: np.ndarray


def make_site(scenario: Scenario, curve: Curve, calendar: Calendar, sun: np.ndarray, kept: float = 1.0) -> Site:
    """``sun`` is ``[step, tilt]``."""
    load = np.ones(calendar.steps)
    if isinstance(traffic := scenario.traffic, DailyTraffic):
        load = calendar.daily(traffic.profile, np.linspace(0, traffic.day_s, len(traffic.profile) + 1))
    steps = StepInputs(sun=sun, on=calendar.switched_on(scenario.power), load=load)
    return as_floats(
        Site(scenario, curve._replace(service=None), steps, step_s=calendar.step_s, mean_sun=sun.mean(0), kept=kept)
    )


def cycles_per_year(cycled_j: Any, battery_wh: Any, duration_s: float) -> Any:
    """A cycle takes the rated capacity in and out."""
    return cycled_j / (2 * battery_wh * HOUR_S) * YEAR_S / duration_s


def _run(site: Site, system: System, state: State, steps: StepInputs) -> State:
    """The battery after ``steps``, with empty queues."""
    after = jax.lax.scan(lambda before, now: (step(site, system, before, now)[0], None), state, steps)[0]
    return after._replace(backlog=state.backlog)


class _Sums(NamedTuple):
    down: Array
    cycled_j: Array
    rate_bps: Array


def _sum_pieces(pieces: int, site: Site, system: System, piece: Array) -> _Sums:
    """Sums, ``[piece, system, ...]``. The first charge is what the last year leaves of an empty battery."""

    def count(loop: tuple[State, _Sums], inputs: tuple[StepInputs, Array]) -> tuple[tuple[State, _Sums], None]:
        (state, sums), (now, its_piece) = loop, inputs
        state, outcome = step(site, system, state, now)
        new = _Sums(down=outcome.down, cycled_j=outcome.cycled_j, rate_bps=outcome.rate_bps)
        return (state, jax.tree.map(functools.partial(_added_at, its_piece), sums, new)), None

    def run() -> _Sums:
        last_year = jax.tree.map(lambda x: x[-round(YEAR_S / STEP_S) :], site.steps)
        first, zeros = _run(site, system, empty(site, system), last_year), jnp.zeros((pieces, len(system.panel_w)))
        blank = _Sums(down=zeros, cycled_j=zeros, rate_bps=jnp.zeros((*zeros.shape, site.curve.rate_bps.shape[-1])))
        return jax.lax.scan(count, (first, blank), (site.steps, piece))[0][1]

    return as_one_kernel(run, outermost=True)


def _added_at(row: Array, sums: Array, amount: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(sums, sums[row] + amount, row, axis=0)


_compiled_sums = Compiled(_sum_pieces, hot=True)


def _sum_on_all_workers(pieces: int, site: Site, systems: System, piece: np.ndarray) -> _Sums:
    team = workers.Team.gather(site.scenario.channel.users)
    shares = np.array_split(np.arange(len(systems.panel_w)), min(team.parallel, len(systems.panel_w)))

    def work(share: np.ndarray) -> Any:
        return _compiled_sums(pieces, site, jax.tree.map(lambda x: x[share], systems), piece)

    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1, dtype=float), *team.run(work, shares))


def score(site: Site, systems: System, spans: Sequence[slice] = (slice(None),)) -> Score:
    """Each system's downtime and minimum rate in the worst of ``spans``, and its cycles over all the weather."""
    if site.curve.loads is None:  # only the weakest user's rate is needed
        site = site._replace(curve=site.curve._replace(rate_bps=site.curve.rate_bps.min(-1, keepdims=True)))
    steps = np.arange(len(site.steps.on))
    ends = [end for span in spans for end in span.indices(len(steps))[:2]]
    starts = np.union1d(steps[::_PIECE_STEPS], [end for end in ends if end < len(steps)])
    piece = np.searchsorted(starts, steps, side="right").astype(np.int32) - 1
    sums = _sum_on_all_workers(len(starts), site, _typed(systems), piece)
    inside = [(span, np.isin(starts, steps[span])) for span in spans]
    return Score(
        downtime=np.max([sums.down[its].sum(0) / site.steps.on[span].sum(dtype=float) for span, its in inside], 0),
        min_rate_bps=np.min([sums.rate_bps[its].sum(0).min(-1) / len(steps[span]) for span, its in inside], 0),
        cycles_per_year=cycles_per_year(sums.cycled_j.sum(0), systems.battery_wh, len(steps) * float(site.step_s)),
    )


def _typed(system: System) -> System:
    return as_floats(system)._replace(tilt=np.full(np.shape(system.panel_w), system.tilt, np.int32))


class _Passes(NamedTuple):
    made: Array
    gain_j: Array
    state: State


@jax.jit
def _operate(site: Site, system: System) -> Operation:
    capacity_j = site.station(system).capacity_j

    def repeat(passes: _Passes) -> _Passes:
        after = _run(site, system, passes.state, site.steps)
        return _Passes(passes.made + 1, gain_j=after.charge_j - passes.state.charge_j, state=after)

    def gaining(passes: _Passes) -> Array:
        return (passes.made < _MOST_PASSES) & (passes.gain_j > _SETTLED * capacity_j)

    def record(state: State, now: StepInputs) -> tuple[State, Any]:
        after, outcome = step(site, system, state, now)
        return after, (after.charge_j, outcome)

    first = jax.lax.while_loop(gaining, repeat, _Passes(jnp.int32(0), capacity_j, empty(site, system))).state
    charge_j, outcome = jax.lax.scan(record, first, site.steps)[1]
    return Operation(
        step_s=site.step_s,
        charge=jnp.append(first.charge_j, charge_j) / capacity_j,
        down=outcome.down,
        rate_bps=outcome.rate_bps,
        voice_outage=outcome.calls_lost * (site.scenario.channel.voice_users > 0),
        on=site.steps.on,
        drawn_w=outcome.drawn_w,
        cycled_j=outcome.cycled_j,
    )


def operate(site: Site, system: System) -> Operation:
    """One system through the weather, from the charge with which it also ends."""
    operation = fetched(lambda: _operate(site, _typed(system)))
    return jax.tree.map(lambda x: np.asarray(x, float), operation)
