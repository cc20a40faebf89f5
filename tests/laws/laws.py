"""What must hold in every case. A law is a function of a `Trial`.

Compiling is the cost, so all of a case's runs have one length and differ only in their numbers. A long run is a
short one, resumed.
"""

import dataclasses
import functools
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsched as js
from jaxsched.base import backend, parts
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import METRICS
from jaxsched.engine.seeds import run_keys
from jaxsched.engine.sources import mean_channels
from jaxsched.model.voice import Calls
from jaxsched.runner.compiled import _QUICK_TO_COMPILE
from laws.choices import scenario_of, traffic_at
from laws.plain_loop import data_capacity_bps, kind, plain_loop

SEEDS, PERIODS, WARMUP = 16, 110, 9
LONG = 8
"""The stretches of `PERIODS` in a long run."""
ROUNDING, NUDGE = 2e-3, 1 + 1e-6
MOST_PARTED = 1 / 8
"""The share of the seeds that may part from another program's."""
PLAIN_SEEDS = 8
SIGNALS = ["gain", "rate_bps", "power_w", "codes", "battery_j", "harvested_j", "drawn_j", "up"]
SIGNALS += ["voice_served", "voice_power_w", "traffic_w"]


class Trial:
    def __init__(self, case):
        self.case, self.scenario = case, scenario_of(case)
        self.signals = SIGNALS + ["offered_bits", "queue_bits", "ready_bits"] * self.scenario.has_queues
        self.signals += ["sleep_level"] * self.scenario.has_sleep
        self.signals += ["talking"] * self.scenario.has_calls + ["subband_gain"] * len(
            self.scenario.radio.subband_shape
        )

    @functools.cached_property
    def noise_rise(self):
        """``[seed, period, user]``."""
        if not self.scenario.channel.placement.has_neighbours:
            return np.ones((1, 1, 1))
        batch = Batch.of([self.scenario], run_keys(self.scenario, 0, SEEDS))
        return np.asarray(jax.jit(mean_channels)(batch).noise_rise).T[:, None]

    def as_heard(self, seen):
        """Traces whose gains count the neighbours' interference as a loss."""
        rises = {"gain": self.noise_rise, "subband_gain": self.noise_rise[..., None]}
        return seen | {name: seen[name] / rise for name, rise in rises.items() if name in seen}

    def rates_alone(self, seen):
        """``[user, seed, period]``, in bit/s."""
        radio, seen = self.scenario.radio, self.as_heard(seen)
        gains = np.moveaxis(seen.get("subband_gain", seen["gain"])[:, :, :3], (0, 1), (-2, -1))
        left_w = seen["traffic_w"] - seen["voice_power_w"]
        calls = Calls(None, None, seen["traffic_w"], left_w, left_w / np.maximum(seen["traffic_w"], 1e-20))
        band = radio.band(gains / radio.noise_floor_w, calls, self.scenario.power.pilot_w)
        return np.asarray(band.rate_alone()) * radio.bandwidth_hz

    def simulate(self, changes=None, stretches=2, warmup=WARMUP):
        result = js.simulate(self.scenario.set(changes or {}), SEEDS, PERIODS, warmup=warmup, record=self.signals)
        return functools.reduce(lambda run, _: js.resume(run, PERIODS), range(stretches - 1), result)

    @functools.cached_property
    def run(self):
        return self.simulate()

    @functools.cached_property
    def long_run(self):
        return self.simulate(stretches=LONG)

    @property
    def ample_backhaul(self):
        """In the shape of the case's own, so that nothing is compiled again."""
        return {"backhaul.capacity_bps": 1e8 + 0 * self.scenario.backhaul.capacity_bps}

    def scaled_harvest(self, factor):
        fields = parts.walk(self.scenario.harvest, "harvest.")
        return {path: factor * value for path, field, value in fields if parts.range_of(field).unit in ("J", "W")}


def most_seeds_agree(found, expected, name, slack=0):
    """Another program rounds in another way, so now and then a seed takes another decision, and parts for good."""
    error = np.abs(np.asarray(found, float) - expected).reshape(len(found), -1).max(1, initial=0)
    agrees = error <= ROUNDING * np.abs(expected).max(initial=0) + slack + 1e-9
    assert np.mean(~agrees) <= MOST_PARTED, f"{name} differs by {error}"


def same_metrics(found, expected, nudged=None):
    """They may also differ as much as ``nudged`` does, a run whose pilot power was rounded in another way."""
    for name, values in expected.items():
        if name not in ("unconverged", "drift_bps", "queued_bits"):  # these are rounding errors in some cases
            most_seeds_agree(found[name], values, name, 3 * np.median(abs((nudged or expected)[name] - values)))


def energy_and_bits_are_conserved(trial):
    s, run = trial.scenario, trial.long_run
    assert all(np.isfinite(x).all() for x in (run.metrics | run.trace).values())
    np.testing.assert_allclose(run.drawn_j + run.spilled_j + run.lost_j + run.stored_j, run.harvested_j, rtol=1e-4)
    np.testing.assert_allclose(run.trace["drawn_j"][:, WARMUP:].sum(1), run.drawn_j, rtol=1e-4)
    assert min(run.spilled_j.min(), run.lost_j.min()) > -1e-5 * run.harvested_j.max()
    if s.has_queues:
        seconds, queue = (run.settings.periods - WARMUP) * s.period_s, run.trace["queue_bits"]
        left = queue - run.trace["rate_bps"] * s.period_s
        accounted = run.rate_bps * seconds + left[:, -1] - left[:, WARMUP - 1]
        np.testing.assert_allclose(accounted, run.offered_bps * seconds * (1 - run.dropped), rtol=1e-3, atol=2)


def shares_are_between_0_and_1(run):
    for name, values in run.metrics.items():
        if name == "jain" or (name in METRICS and METRICS[name].unit == "%"):
            assert values.min() >= -1e-6, f"{name} is as low as {values.min()}"
            assert values.max() <= 1 + 1e-6, f"{name} is as high as {values.max()}"


def shares_bps(scenario, seen):
    """``[period, 1]``: each user's share of the backhaul."""
    periods = np.arange(seen["rate_bps"].shape[1])[:, None]
    return data_capacity_bps(scenario, periods) / scenario.channel.data_users


def capped_rates(scenario, seen):
    """What the scheduler's cap holds to that share."""
    by_cap = {"user": seen["rate_bps"], "sum": seen["rate_bps"].mean(-1, keepdims=True)}
    return by_cap.get(getattr(scenario.scheduler, "cap", None), 0)


def all_stays_in_range(trial):
    s, seen, above = trial.scenario, trial.long_run.trace, 1 + 1e-3
    assert all(x.min() >= -1e-6 * x.max() for x in seen.values())
    assert seen["battery_j"].max() <= above * s.battery.capacity_j
    assert seen["codes"].sum(-1).max() <= above * s.radio.resources
    assert (seen["power_w"].sum(-1) + seen["voice_power_w"] <= above * seen["up"] * s.power.max_traffic_w).all()
    assert seen["up"].max() <= 1
    assert seen["voice_served"].max() <= s.channel.voice_users
    shares_are_between_0_and_1(trial.long_run)
    assert (capped_rates(s, seen) <= above * shares_bps(s, seen) + 1e-3).all()


def a_plain_loop_agrees(trial):
    seen, periods = trial.as_heard(trial.run.trace), 2 * PERIODS
    loops = [
        plain_loop(trial.scenario, {name: x[i] for name, x in seen.items()}).run(periods) for i in range(PLAIN_SEEDS)
    ]
    for name in loops[0]:
        most_seeds_agree(seen[name][:PLAIN_SEEDS], np.array([loop[name] for loop in loops], float), name)


def no_resource_idles_while_a_permitted_bit_waits(trial):
    s, seen = trial.scenario, trial.long_run.trace
    if not s.has_queues:
        return
    permitted = seen["ready_bits"] - seen["rate_bps"] * s.period_s > 1
    if getattr(s.scheduler, "cap", None) in ("user", "sum"):
        permitted &= capped_rates(s, seen) < 0.99 * shares_bps(s, seen)
    has_power = seen["traffic_w"] - seen["voice_power_w"] > 1e-3 * s.power.max_traffic_w
    idle = seen["codes"].sum(-1) < 0.99 * s.radio.resources
    if "subband_gain" in seen:  # calls hold blocks too, and under a table some subbands carry nothing
        idle = seen["power_w"].sum(-1) < 0.99 * (seen["traffic_w"] - seen["voice_power_w"])
        worst = seen | {"subband_gain": seen["subband_gain"].min(-1, keepdims=True)}
        permitted &= np.moveaxis(trial.rates_alone(worst), 0, -1) > 0
    assert np.mean(idle & has_power & permitted.any(-1)) < 1e-3


def no_bit_is_faster_than_the_backhaul(trial):
    s, seen = trial.scenario, trial.long_run.trace
    if not s.has_queues:
        return
    latency = round((s.backhaul.latency_s or 0) / s.period_s)
    offered, sent = (x.sum(-1, dtype=float) for x in (seen["offered_bits"], seen["rate_bps"] * s.period_s))
    landed, crossed = np.pad(offered, [(0, 0), (latency, 0)]).cumsum(1), np.zeros(SEEDS)
    for t, total in enumerate(sent.cumsum(1).T):
        crossed = np.minimum(crossed + data_capacity_bps(s, t) * s.period_s, landed[:, t])
        assert (total <= crossed * (1 + 1e-4) + 1).all()


def a_stable_load_is_carried_in_full(trial):
    """One heavy user and two thin ones ask for 60% of what taking turns would carry."""
    s = trial.scenario
    if not s.has_queues:
        return
    changes = trial.scaled_harvest(30) | trial.ample_backhaul | {"battery.capacity_j": 1e-3, "battery.initial": 1}
    changes |= {"traffic.limit_bits": 1e12} if s.traffic.limit_bits else {}

    def run(loads_bps, stretches):
        fields = traffic_at(kind(s.traffic), loads_bps)
        return trial.simulate(changes | {f"traffic.{name}": x for name, x in fields.items()}, stretches)

    alone_bps = trial.rates_alone(run(np.full(3, 1e7), 2).trace)[..., PERIODS:].mean(-1).min(-1)
    carried = run(0.6 * np.array([0.9, 0.05, 0.05]) * alone_bps + 1, LONG)
    waiting_s = carried.trace["queue_bits"][:, -PERIODS:].min(1).mean(0) / carried.offered_bps.mean(0)
    assert waiting_s.max() < (s.backhaul.latency_s or 0) + 0.05 * LONG * PERIODS * s.period_s


def the_waits_are_those_of_a_plain_queue(trial):
    s, run = trial.scenario, trial.long_run
    if not s.has_queues:
        return
    latency, sent = round((s.backhaul.latency_s or 0) / s.period_s), run.trace["rate_bps"].astype(float) * s.period_s
    offered = run.trace["offered_bits"].astype(float).cumsum(1)
    in_flight = offered - np.pad(offered, [(0, 0), (latency, 0), (0, 0)])[:, : offered.shape[1]]
    gone = sent.cumsum(1)
    joined = gone - sent + run.trace["queue_bits"] - in_flight
    waits = []
    for seed, user in np.ndindex(SEEDS, s.channel.data_users):
        bits = np.arange(gone[seed, WARMUP - 1, user] + 7, joined[seed, -1, user] - 7, 97)
        wait = np.searchsorted(gone[seed, :, user], bits) - np.searchsorted(joined[seed, :, user], bits)
        waits += [wait[(bits < gone[seed, -1, user]) | (wait + latency >= (gone.shape[1] - WARMUP) / 2)]]
    median_s = s.period_s * (np.median(np.concatenate(waits)) + 1 + latency)
    found = run.estimate("delay_p50_s", over_users=True)
    assert abs(found.mean - median_s) <= 0.1 * median_s + found.ci95 + s.period_s, (found, median_s)


def more_energy_does_no_harm(trial):
    poor, rich = trial.long_run, trial.simulate(trial.scaled_harvest(3), LONG)
    assert rich.downtime.mean() <= poor.downtime.mean() + 0.005
    assert rich.sum_rate_bps.mean() >= 0.98 * poor.sum_rate_bps.mean()


def off_hours_cost_no_more_than_their_share(trial):
    """The hours that are left have at least as much energy as before."""
    power = trial.scenario.power
    if power.has_off_hours:
        always_on = trial.simulate({"power.off_until_s": power.off_from_s}, LONG)
        assert trial.long_run.sum_rate_bps.mean() >= 0.9 * power.share_on * always_on.sum_rate_bps.mean()


def saved_files_agree(trial):
    with tempfile.TemporaryDirectory() as folder:
        trial.simulate(stretches=1).save(Path(folder, "run.npz"))
        js.save_scenario(trial.scenario, Path(folder, "cell.toml"))
        resumed = js.resume(js.load(Path(folder, "run.npz")), PERIODS)
        assert js.load_scenario(Path(folder, "cell.toml")) == trial.scenario
    for group in ("metrics", "trace", "histograms"):
        np.testing.assert_equal(getattr(resumed, group), getattr(trial.run, group))


def a_sweep_agrees(trial):
    """Its run is unbroken, so this checks `resume` too."""
    pilots_w = [trial.scenario.power.pilot_w, 2e-3]
    grid = js.sweep(trial.scenario, {"power.pilot_w": pilots_w}, SEEDS, 2 * PERIODS, warmup=WARMUP)
    for point, pilot_w in enumerate(pilots_w):
        run, nudged = (trial.simulate({"power.pilot_w": x * pilot_w}) for x in (1, NUDGE))
        same_metrics({name: x[point] for name, x in grid.metrics.items()}, run.metrics, nudged.metrics)


def env_agrees(trial):
    """Its own actions replay the run, a weight of 0 gets nothing, and the priced reward counts what the run counts."""
    s, run, prices = trial.scenario, trial.run, (3e5, 2e5)
    plain = isinstance(s.scheduler, js.ProportionalFair | js.MaxWeight | js.MLWDF) or kind(s.scheduler) == "Stirred"
    env = js.Env(s, ["both" if plain else "power", *["sleep"] * s.has_sleep], 1000, "priced", prices=prices)

    @functools.partial(jax.jit, compiler_options=_QUICK_TO_COMPILE)
    @functools.partial(jax.vmap, in_axes=(0, None))
    def episode(seed, mask):
        key = jax.random.fold_in(jax.random.key(0), seed)

        def step(state, _):
            observation, state, reward, *_, info = env.step(key, state, mask * env.own_action(state))
            return state, info | {"reward": reward, "day": observation[3]}

        return jax.lax.scan(step, env.reset(key)[1], length=2 * PERIODS)[1]

    found = jax.device_get(episode(jnp.arange(SEEDS), np.ones(env.num_actions)))
    # An action rounds the power. A price, or a channel that stands still, soon amplifies that.
    touchy = isinstance(s.policy, js.EnergyPrice | js.Lyapunov) or isinstance(s.channel.fading, js.NoFading)
    compared = slice(20 if touchy else None)
    for name in ("rate_bps", "battery_j", "up", "voice_served"):
        most_seeds_agree(found[name][:, compared], run.trace[name][:, compared], name)
    off_periods = (2 * PERIODS - WARMUP) * run.metrics.get("switched_off", 0)
    down_periods = (1 - found["up"][:, WARMUP:]).sum(1) - off_periods
    np.testing.assert_allclose(found["down_s"][:, WARMUP:].sum(1) / s.period_s, down_periods, atol=0.01)
    costs = prices[0] * found["down_s"].sum(1) + prices[1] / 2 * found["lost_call_s"].sum(1)
    least_bits = s.period_s * found["rate_bps"].sum(1).min(-1)
    np.testing.assert_allclose(1e6 * found["reward"].sum(1), least_bits - costs, rtol=1e-3, atol=1)
    if s.power.has_off_hours:
        assert abs(found["day"][0, 15] - 16 * s.period_s / s.power.day_s) < 1e-3
    if plain:
        assert not episode(jnp.arange(SEEDS), 1.0 * (np.arange(env.num_actions) != 2))["rate_bps"][..., 1].any()


def the_bound_is_not_beaten(trial):
    """The second cell has a call that is dear, and which a method gains by dropping."""
    dear_call = {"channel.voice_path_loss_db": [103, 117], "battery.initial": 0}
    for run in (trial.long_run, trial.simulate(dear_call | trial.ample_backhaul, LONG)):
        few = dataclasses.replace(run, metrics={name: x[:4] for name, x in run.metrics.items()})
        few = dataclasses.replace(few, settings=run.settings._replace(seeds=4))
        bound = js.optimum(few, 4, run.settings.periods)
        assert few.min_rate_bps.mean() <= 1.02 * bound.radio_rate_bps


def the_gradient_agrees(trial):
    """With a secant of the runs. Its values are theirs, and it conserves energy."""
    s, estimator, step = trial.scenario, "autodiff" if trial.case["route"] == "autodiff" else "differences", 0.06
    options = {"periods": 2 * PERIODS, "warmup": WARMUP, "gradient": estimator, "gradient_step": step}
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(SEEDS))

    def changes(factor):
        return {"power.pilot_w": factor * s.power.pilot_w}

    def metrics(factor):
        if len(trial.case) % 2:  # either function, by turns
            return js.simulate(s.set(changes(factor)), SEEDS, **options).metrics
        return jax.vmap(lambda key: js.rollout(s.set(changes(factor)), key, **options).metrics)(keys)

    values, slopes = jax.device_get(jax.jvp(metrics, (1.0,), (1.0,)))
    same_metrics(values, trial.run.metrics, trial.simulate(changes(NUDGE)).metrics)
    assert all(np.isfinite(x).all() for x in slopes.values())
    spent = sum(slopes[f"{way}_j"] for way in ("drawn", "spilled", "lost", "stored"))
    np.testing.assert_allclose(spent, slopes["harvested_j"], atol=1e-3 * values["harvested_j"].max())
    above, below = (trial.simulate(changes(1 + x)).metrics for x in (step, -step))
    for name in ("sum_rate_bps", "drawn_j"):
        secant = (above[name] - below[name]) / (2 * step)
        if estimator == "differences":
            most_seeds_agree(values[name] + step * slopes[name], values[name] + step * secant, name)
        else:
            miss, noise = js.estimate(slopes[name] - secant)
            assert abs(miss) <= 1.5 * noise + 0.2 * abs(secant.mean()) + 0.02 * values[name].mean(), name


LAWS = [
    energy_and_bits_are_conserved,
    all_stays_in_range,
    a_plain_loop_agrees,
    no_resource_idles_while_a_permitted_bit_waits,
    no_bit_is_faster_than_the_backhaul,
    a_stable_load_is_carried_in_full,
    the_waits_are_those_of_a_plain_queue,
    more_energy_does_no_harm,
    off_hours_cost_no_more_than_their_share,
    saved_files_agree,
]
BY_ROUTE = {
    "sweep": [a_sweep_agrees, the_gradient_agrees],
    "Env": [env_agrees],
    "optimum": [the_bound_is_not_beaten],
    "autodiff": [the_gradient_agrees],
}


def quickly_compiled():
    """The runs are so short that optimising their code would take most of the time."""
    layout = backend.layout_for("cpu")
    options = dict(layout.options) | _QUICK_TO_COMPILE
    return mock.patch.dict(backend._LAYOUTS, cpu=layout._replace(options=tuple(options.items())))


def broken_laws(case, only=None):
    """The message of each law that ``case`` breaks, by the law's name."""
    trial, broken = Trial(case), {}
    for law in only or [*LAWS, *BY_ROUTE.get(case.get("route"), [])]:
        try:
            with quickly_compiled():
                law(trial)
        except AssertionError as error:
            broken[law.__name__] = str(error)
    return broken
