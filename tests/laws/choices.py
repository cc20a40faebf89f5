"""The choices that a study can make, and a few cases that hold every pair of them.

The choices are read off the built-in classes: each kind of a slot, each option, and each optional field. So a new
part joins by itself. It needs an entry here only for a value that has no default.
"""

import collections
import dataclasses
import functools
import itertools
import random
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsched as js
from jaxsched.base import parts

USUAL = "usual"
"""The level of an option, or of an optional field, that is left as it is."""
PERIOD_S, DAY_S = 2e-3, 0.128
LOADS_BPS = np.array([2.4e5, 6e4, 2e4])
BASE = js.scenarios.paper().set(
    {
        "channel": {"data_path_loss_db": [113, 117, 121], "voice_path_loss_db": [103, 112]},
        "power": {"amplifier_slope": 1.2, "sleep_w": 5e-4, "other_w": 3e-4, "day_s": DAY_S},
        "battery": {"capacity_j": 1.3e-4, "initial": 0.5, "floor": 0.1, "self_discharge_per_s": 0.5, "day_s": DAY_S},
        "battery.charge_efficiency": 0.9,
        "battery.discharge_efficiency": 0.95,
        "backhaul.capacity_bps": 1.2e6,
        "voice.codec_bps": 1.5e5,
    }
)
"""It is short of energy and of backhaul, so that every rule of the model is met within a hundred periods."""


class Stirred(js.Scheduler):
    """A user's scheduler, with random weights."""

    differentiable = True

    def step(self, state, cell):
        return cell.allocate(1 + cell.uniform(len(cell.snr))), state


class ByFill(js.Policy):
    """A user's policy."""

    differentiable = True

    def step(self, state, supply):
        return supply.after_calls(jnp.square(supply.fill) * supply.links.most_w), state


def _series(*shape):
    return np.random.default_rng(0).exponential(size=shape)


def traffic_at(kind, loads_bps):
    """The fields with which a kind of traffic offers these loads."""
    bursts = _series(37, len(loads_bps)) ** 2
    return {
        "Files": {"rate_per_s": loads_bps / 3e3, "size_bits": 3e3},
        "SteadyRate": {"rate_bps": loads_bps, "profile": [0.5, 1.5], "day_s": DAY_S},
        "TrafficSeries": {"bits": bursts / bursts.mean(0) * loads_bps * PERIOD_S, "repeat": True},
    }[kind]


VALUES = {
    "GainSeries": {"gain": _series(101, 5), "repeat": True, "step_s": 2 * PERIOD_S},
    "Jakes": {"speed_m_s": 20},
    "Ring": {"inner_m": 900, "outer_m": 1100},
    "RuralMacro": {"spacing_m": 700, "element_gain_db": -28, "neighbour_w": 2e-3, "indoors": 0, "in_cars": 0.1},
    "Measured": {"sinr_db": [[5, 2, -1, 14, 6]], "path_loss_db": [[110, 114, 117, 101, 110]]},
    "Ofdma": {"blocks": 7, "subbands": 2, "noise_figure_db": 2, "delay_spread_s": 3e-7},
    "RateTable": {"sinr_db": [-14, -9, -4, 0, 4], "bits_per_element": [0.05, 0.15, 0.4, 0.8, 1.4]},
    "Bernoulli": {"probability": 0.55},
    "Markov": {"to_sunny": 0.2, "to_dark": 0.15},
    "EnergySeries": {"energy_j": 1.7e-5 * _series(53), "repeat": True},
    "PowerSeries": {"power_w": [0.016, 0.002, 0.008], "step_s": 0.022, "repeat": True},
    "MaxMin": {"step_size": 0.02},
    "AlphaFair": {"step_size": 0.02},
    **{kind: traffic_at(kind, LOADS_BPS) for kind in ("Files", "SteadyRate", "TrafficSeries")},
}
"""By class: the fields that it needs, or whose defaults are too slow for a short run."""
CELL_IDLE_W = BASE.power.cell_idle_w
SWITCHED_ON = {
    "channel.shadowing_db": {"channel.shadowing_db": 1.5},
    "voice.load_erlangs": {"voice.load_erlangs": 1.5, "voice.call_s": 0.06},
    "voice.profile": {"voice.profile": [0.4, 1.6], "voice.day_s": DAY_S},
    "backhaul.step_s": {"backhaul": {"capacity_bps": [1.8e6, 0, 2.2e6, 1e5, 1.6e6], "step_s": 0.01}},
    "backhaul.latency_s": {"backhaul.latency_s": 0.074},
    "power.off_from_s": {"power.off_from_s": 0.088, "power.off_until_s": 0.12},
    "battery.reconnect": {"battery.reconnect": 0.6},
    "battery.alpha": {"battery.alpha": [0.2, 0.45]},
    "sleep.power_w": {
        "sleep": {"power_w": [CELL_IDLE_W - 2e-3, CELL_IDLE_W - 4e-3], "wake_s": [2e-3, 6e-3], "wake_j": [4e-6, 1.2e-5]}
    },
    "sleep.after_s": {"sleep.after_s": [0, 6e-3]},
    "sleep.wake_bits": {"sleep.wake_bits": 4.1e3, "sleep.wake_after_s": 0.012},
    "sleep.beacon_every_s": {"sleep.beacon_every_s": 0.02, "sleep.after_s": [2e-3, 8e-3]},
    "traffic.deadline_s": {"traffic.deadline_s": 0.09},
    "traffic.limit_bits": {"traffic.limit_bits": 9e3},
}
"""By optional field: the changes that turn its feature on."""
NO_FEATURE = {"repeat", "tones", "model", "off_until_s", "index", "standard", "modes"}
NO_FEATURE |= {"blocks", "bandwidth_mhz", "path_loss_db", "sinr_db", "wake_s", "wake_j", "wake_after_s"}
NO_FEATURE |= {"channel.placement.power_w", "rsrp_dbm", "order", "traffic.bits", "traffic.rate_bps"}
NO_FEATURE |= {"channel.fading.step_s", "harvest.step_s", "traffic.step_s"}  # `VALUES` gives some series a step
LIKE_ANOTHER = {"lognormal", "pareto", "Qam256"}
"""Options that take the path of another, with other numbers."""
PLUG_INS = {"scheduler": Stirred, "policy": ByFill}
ROUTES = (USUAL, "sweep", "Env", "optimum", "autodiff")
"""Beside `simulate`. Differences go with the sweep, as they run the same compiled program."""
REFUSED = {
    ("route", "autodiff"): {
        "scheduler": ["MLWDF"],
        "scheduler.cap": ["user", "sum"],
        "scheduler.solver": ["paper"],
        "battery.reconnect": ["on"],
        "sleep.power_w": ["on"],
    },
    ("route", "optimum"): {"voice.profile": ["on"]},
    ("radio", "Ofdma"): {"scheduler.solver": ["paper"]},
}
"""The pairs that cannot work."""
BY_HAND = {("route", "autodiff"): {"policy": ["EnergyPrice", "Lyapunov"]}}
"""The pairs that `covering_cases` leaves to `OWN_CASES`."""
OWN_CASES = [
    {"channel.fading": "Rayleigh", "policy": "EnergyPrice", "route": "autodiff", "traffic": "Files"},
    {"channel.fading": "Rayleigh", "policy": "Lyapunov", "radio": "Ofdma", "route": "autodiff"},
    # This one is known to break a law.
    {"channel.fading": "NoFading", "harvest": "Bernoulli", "policy": "EnergyPrice", "radio": "Ofdma"}
    | {"radio.rates": "Qam64", "scheduler": "AlphaFair", "scheduler.adaptive": True, "scheduler.pooled": True},
]


class Choice(NamedTuple):
    factor: str
    level: object


def _discover(kind, prefix, needs, found):
    """Add each choice under the class ``kind`` to ``found``, with the levels of other factors that it ``needs``."""
    for field in dataclasses.fields(kind):
        path, levels = prefix + field.name, []
        if family := field.metadata.get("family"):
            built_in = {name: x for name, x in parts.kinds(family).items() if parts.built_in(x)}
            built_in = {name: x for name, x in built_in.items() if name not in LIKE_ANOTHER}
            for name, inner in built_in.items():
                _discover(inner, f"{path}.", needs | {path: name} if len(built_in) > 1 else needs, found)
            levels = [*built_in, *["plug-in"] * (path in PLUG_INS)] if len(built_in) > 1 else []
            if needs:  # only some kinds have this slot, so it must be possible to leave it alone
                levels = [USUAL if level == field.default_factory.__name__ else level for level in levels]
        elif {field.name, path} & NO_FEATURE:
            continue
        elif "options" in field.metadata:
            levels = [
                USUAL,
                *(option for option in field.metadata["options"] if option not in {field.default, *LIKE_ANOTHER}),
            ]
        elif field.default is None or path in SWITCHED_ON:
            assert path in SWITCHED_ON, f"{path} is optional: say in SWITCHED_ON what turns it on."
            levels = [USUAL, "on"]
        if path.startswith("sleep.") and path != "sleep.power_w":
            needs = {"sleep.power_w": "on"}
        its_needs = {"voice.load_erlangs": "on"} if path == "voice.profile" else needs
        for level in levels:
            allowed = found.setdefault(Choice(path, level), {path: {level}})
            for factor, owner in its_needs.items() if level != USUAL else ():
                allowed.setdefault(factor, set()).add(owner)


@functools.cache
def all_choices():
    """For each choice, the levels that it leaves open to each factor that it restricts."""
    found = {Choice("route", route): {"route": {route}} for route in ROUTES}
    _discover(js.Scenario, "", {}, found)
    for choice, refused in [*REFUSED.items(), *BY_HAND.items()]:
        for factor, levels in refused.items():
            for allowed in (x for x in found.values() if x.get(choice[0]) == {choice[1]}):
                allowed[factor] = {other.level for other in found if other.factor == factor} - set(levels)
    return found


def _narrowed(allowed, choice):
    """What is left open after ``choice``, or None if it does not fit."""
    after = allowed | {factor: allowed.get(factor, levels) & levels for factor, levels in all_choices()[choice].items()}
    return after if all(after.values()) else None


def all_pairs():
    """Every two choices that can be made together."""
    made = [choice for choice in all_choices() if choice.level != USUAL]
    return [(a, b) for a, b in itertools.combinations(made, 2) if _narrowed(all_choices()[a], b)]


def completed(choices, score=lambda choice, others: 0, rng=None):
    """A case with ``choices``, in which each other factor takes the level that scores most. The first wins a tie."""
    choices, allowed = list(choices), functools.reduce(_narrowed, choices, {})
    factors = [x for x in dict.fromkeys(c.factor for c in all_choices()) if x not in dict(choices)]
    for factor in rng.sample(factors, len(factors)) if rng else factors:
        levels = [choice for choice in all_choices() if choice.factor == factor and _narrowed(allowed, choice)]
        choices.append(max(levels, key=lambda choice: score(choice, choices)))
        allowed = _narrowed(allowed, choices[-1])
    return choices


@functools.cache
def covering_cases():
    """Cases, as levels by factor, chosen greedily until every pair is in one."""
    rng, left, cases = random.Random(0), dict.fromkeys(map(frozenset, all_pairs())), []

    def new_pairs(choices):
        return [pair for pair in map(frozenset, itertools.combinations(choices, 2)) if pair in left]

    def score(choice, others):
        return sum(frozenset((choice, other)) in left for other in others)

    while left:
        starts = rng.choices([sorted(pair, key=str) for pair in left], k=25)
        best = max((completed(start, score, rng) for start in starts), key=lambda case: len(new_pairs(case)))
        for pair in new_pairs(best):
            del left[pair]
        cases.append([choice for choice in sorted(best) if choice.level != USUAL])
    return [dict(case) for case in _pruned(cases)]


def _pruned(cases):
    """The cases without the options whose pairs are all held elsewhere too, as each option takes time to compile."""
    held = collections.Counter(frozenset(pair) for case in cases for pair in itertools.combinations(case, 2))
    for case in cases:
        for choice in sorted(case, key=lambda choice: choice.factor != "route"):
            pairs = [frozenset((choice, other)) for other in case if other != choice]
            needed = any(choice.factor in all_choices()[other] for other in case if other != choice)
            if Choice(choice.factor, USUAL) in all_choices() and not needed and all(held[pair] > 1 for pair in pairs):
                held.subtract(pairs)
                case.remove(choice)
    return cases


def scenario_of(case):
    changes = {}
    for factor, level in case.items():
        if level == "plug-in":
            changes[factor] = PLUG_INS[factor]()
        elif level == "on":
            changes |= SWITCHED_ON[factor]
        elif factor != "route":
            changes[factor] = {"kind": level, **VALUES[level]} if level in VALUES else level
    if "sleep.power_w" in case and "voice.load_erlangs" in case:
        changes["voice.load_erlangs"] = 0.3  # so that it is often idle
    return BASE.set(changes)


def name_of(case):
    def word(factor, level):
        leaf = factor.rpartition(".")[2]
        leaf = "sleep" if factor == "sleep.power_w" else leaf
        return leaf if level in ("on", True) else level if str(level)[0].isupper() else f"{leaf}={level}"

    return ",".join(str(word(*choice)) for choice in case.items())
