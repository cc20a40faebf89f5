"""The laws of `laws.py`, over every pair of choices."""

import itertools
import types

import jax
import numpy as np
import pytest
from conftest import python

import jaxsched as js
from laws import choices, faults, laws

pytestmark = pytest.mark.filterwarnings(
    "ignore:The queue", "ignore:.*never idle", "ignore:.*vehicle", "ignore::jaxsched.GradientWarning"
)
CASES = choices.covering_cases() + choices.OWN_CASES
KNOWN_BREAKS = {
    # On a battery of five periods, EnergyPrice spends a larger harvest so freely that it is down more: 4.6% for 2.9%.
    "NoFading,Bernoulli,EnergyPrice,Ofdma,Qam64,AlphaFair,adaptive,pooled": "more_energy_does_no_harm",
    # Nothing random moves this battery, so the slope of its draw is a staircase's, and autodiff misses it.
    "NoFading,Measured,EnergySeries,ConstantPower,Ofdma,RateTable,route=autodiff,MaxMin,adaptive,pooled,FullBuffer": (
        "the_gradient_agrees"
    ),
}
"""The law that a case is known to break, by the case's name. The manual states both limits."""
QUICK = [
    {"scheduler": "RoundRobin", "policy": "ConstantPower", "traffic": "Files", "harvest": "Markov"}
    | {"channel.fading": "Rayleigh", "voice.remedy": "raise_alpha"}
    | dict.fromkeys(["power.off_from_s", "battery.reconnect", "voice.load_erlangs", "traffic.limit_bits"], "on")
]


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in CASES)], ids=choices.name_of
)
def test_every_law_holds(case):
    broken = laws.broken_laws(case)
    if known := KNOWN_BREAKS.get(choices.name_of(case)):
        assert broken.pop(known, None) is not None, f"{known} now holds: take it out of KNOWN_BREAKS and the manual"
    assert broken == {}


@pytest.mark.parametrize("wrong", [1.01, np.nan])
def test_a_fifth_of_the_seeds_may_not_be_wrong(wrong):
    expected = np.ones((16, 3))
    found = expected.copy()
    found[:2, 0] = wrong
    laws.most_seeds_agree(found, expected, "rate")
    found[2, 1] = wrong
    with pytest.raises(AssertionError, match="rate differs"):
        laws.most_seeds_agree(found, expected, "rate")


@pytest.mark.parametrize("downtime", [[0.5, 1.2], [-0.1, 0.5]])
def test_one_seed_with_a_share_out_of_range_is_caught(downtime):
    with pytest.raises(AssertionError, match="downtime"):
        laws.shares_are_between_0_and_1(types.SimpleNamespace(metrics={"downtime": np.array(downtime)}))


def test_the_cases_hold_every_pair_of_every_built_in_part():
    held = {frozenset(pair) for case in CASES for pair in itertools.combinations(case.items(), 2)}
    assert held >= set(map(frozenset, choices.all_pairs()))
    assert (
        sum(
            {"sleep.power_w", "voice.load_erlangs"} <= x.keys() and x.get("traffic", "FullBuffer") != "FullBuffer"
            for x in CASES
        )
        > 3
    )
    assert KNOWN_BREAKS.keys() <= set(map(choices.name_of, CASES))
    families = js.Scheduler, js.Policy, js.Harvest, js.Fading, js.Traffic
    exported = {name for name, x in vars(js).items() if isinstance(x, type) and issubclass(x, families)}
    levels = {level for case in CASES for level in case.values()}
    assert exported - levels == {family.__name__ for family in families}


@pytest.mark.parametrize(
    ("factor", "level"), [(x, level) for x, levels in choices.REFUSED["route", "autodiff"].items() for level in levels]
)
def test_a_pair_that_cannot_work_is_refused_by_name(factor, level):
    case = choices.completed([choices.Choice(factor, level)])
    scenario = choices.scenario_of({x: its for x, its in sorted(case) if its != choices.USUAL})

    def rate(alpha):
        return js.simulate(scenario.set({"battery.alpha": alpha}), 2, 10).min_rate_bps.mean()

    with pytest.raises(
        ValueError,
        match=f"({level if level[0].isupper() else factor.removesuffix('.power_w')}).*gradient='differences'",
    ):
        jax.grad(rate)(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("scheduler", "policy"), [("MaxMin", "EnergyPrice"), ("MLWDF", "ConstantPower")])
def test_neutral_settings_and_the_order_of_users_change_nothing(scheduler, policy):
    case = {"scheduler": scheduler, "policy": policy, "channel.fading": "GainSeries", "traffic": "TrafficSeries"}
    cell, data, voice = choices.scenario_of(case), np.array([2, 0, 1]), np.array([1, 0])
    neutral = {
        "channel.shadowing_db": 0,
        "backhaul.latency_s": 0,
        "power": {"off_from_s": 0.05, "off_until_s": 0.05},
        "battery": {"reconnect": 0, "alpha": [0.3, 0.3]},
        "traffic.limit_bits": 1e12,
        "sleep": js.Sleep(1e-3, after_s=1e9, wake_s=1, wake_j=1),
    }
    shuffled = {
        "channel.data_path_loss_db": cell.channel.data_path_loss_db[data],
        "channel.voice_path_loss_db": cell.channel.voice_path_loss_db[voice],
        "channel.fading.gain": cell.channel.fading.gain[:, [*data, *voice + 3]],
        "traffic.bits": cell.traffic.bits[:, data],
    }
    with laws.quickly_compiled():
        plain, same, moved = (js.simulate(cell.set(x), 16, 100).metrics for x in ({}, neutral, shuffled))
    laws.same_metrics(same, plain)
    del plain["delay_p95_s"]  # each user samples its bits with random numbers of its own
    laws.same_metrics(moved, {name: x[:, data] if x.ndim == 2 else x for name, x in plain.items()})


@pytest.mark.slow
@pytest.mark.parametrize("fault", faults.FAULTS)
def test_a_fault_that_is_put_back_is_caught(fault):
    assert python("-m", "laws.faults", fault).wait() == 0
