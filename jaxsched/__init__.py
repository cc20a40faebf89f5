"""A fast, differentiable simulator of a solar-powered rural base station.

The names in ``__all__`` are the public interface. The submodules that they come from are not.
"""

import importlib.metadata

from jaxsched import plots, scenarios
from jaxsched.base.parts import number
from jaxsched.design.env import Env
from jaxsched.design.gradient_check import GradientCheck, check_gradient
from jaxsched.design.optimum import Optimum, optimum
from jaxsched.design.outcome import Tuning
from jaxsched.design.tune import tune
from jaxsched.engine.metrics import Metrics
from jaxsched.model import path_loss
from jaxsched.model.draws import Draws
from jaxsched.model.fading import Fading, GainSeries, Jakes, NoFading, Rayleigh
from jaxsched.model.harvest import Bernoulli, EnergySeries, Grid, Harvest, Markov, PowerSeries
from jaxsched.model.measured import Measured
from jaxsched.model.placement import Listed, Ring
from jaxsched.model.power import Power
from jaxsched.model.rural_macro import RuralMacro
from jaxsched.model.sleep import Sleep
from jaxsched.model.traffic import Files, FullBuffer, SteadyRate, Traffic, TrafficSeries
from jaxsched.policies.base import Policy, Supply
from jaxsched.policies.constant_power import ConstantPower
from jaxsched.policies.energy_price import EnergyPrice
from jaxsched.policies.fixed_fraction import FixedFraction
from jaxsched.policies.lyapunov import Lyapunov
from jaxsched.radio.allocation import Allocation
from jaxsched.radio.ofdma.radio import Ofdma
from jaxsched.radio.ofdma.rates import RateTable
from jaxsched.radio.wcdma.allocate import allocate
from jaxsched.results.estimate import Estimate, estimate
from jaxsched.results.health import GradientWarning
from jaxsched.results.notices import UnsettledWarning
from jaxsched.results.result import Result, Sweep, load
from jaxsched.runner.compiled import compiler_options
from jaxsched.runner.rollout import rollout
from jaxsched.runner.simulate import resume, simulate
from jaxsched.runner.sweep import sweep
from jaxsched.scenario.files import load_scenario, save_scenario
from jaxsched.scenario.scenario import Scenario
from jaxsched.schedulers.alpha_fair import AlphaFair
from jaxsched.schedulers.base import Cell, Scheduler
from jaxsched.schedulers.max_min import MaxMin
from jaxsched.schedulers.max_rate import MaxRate
from jaxsched.schedulers.max_weight import MaxWeight
from jaxsched.schedulers.mlwdf import MLWDF
from jaxsched.schedulers.proportional_fair import ProportionalFair
from jaxsched.schedulers.round_robin import RoundRobin
from jaxsched.site.answer import Sizing
from jaxsched.site.cost import Lifetime
from jaxsched.site.size import size
from jaxsched.weather.weather import Weather, read_weather

__version__ = importlib.metadata.version("jaxsched")

__all__ = [
    "MLWDF",
    "Allocation",
    "AlphaFair",
    "Bernoulli",
    "Cell",
    "ConstantPower",
    "Draws",
    "EnergyPrice",
    "EnergySeries",
    "Env",
    "Estimate",
    "Fading",
    "Files",
    "FixedFraction",
    "FullBuffer",
    "GainSeries",
    "GradientCheck",
    "GradientWarning",
    "Grid",
    "Harvest",
    "Jakes",
    "Lifetime",
    "Listed",
    "Lyapunov",
    "Markov",
    "MaxMin",
    "MaxRate",
    "MaxWeight",
    "Measured",
    "Metrics",
    "NoFading",
    "Ofdma",
    "Optimum",
    "Policy",
    "Power",
    "PowerSeries",
    "ProportionalFair",
    "RateTable",
    "Rayleigh",
    "Result",
    "Ring",
    "RoundRobin",
    "RuralMacro",
    "Scenario",
    "Scheduler",
    "Sizing",
    "Sleep",
    "SteadyRate",
    "Supply",
    "Sweep",
    "Traffic",
    "TrafficSeries",
    "Tuning",
    "UnsettledWarning",
    "Weather",
    "allocate",
    "check_gradient",
    "compiler_options",
    "estimate",
    "load",
    "load_scenario",
    "number",
    "optimum",
    "path_loss",
    "plots",
    "read_weather",
    "resume",
    "rollout",
    "save_scenario",
    "scenarios",
    "simulate",
    "size",
    "sweep",
    "tune",
]
