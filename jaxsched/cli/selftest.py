"""`jaxsched check`: does this device give the right numbers, and how fast?

``expected.json`` holds values that owe nothing to this package: CVXPY's optima, and the means and the central
differences of a float64 NumPy model. They are for the paper's cell. `closed_forms.py` covers an LTE cell.
"""

import contextlib
import dataclasses
import importlib.resources
import json
import os
import platform
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base import backend
from jaxsched.cli import closed_forms, graph_trial
from jaxsched.radio.wcdma.allocate import allocate
from jaxsched.results.archive import versions
from jaxsched.results.health import unsettled_allowed
from jaxsched.results.table import Table, Tabular
from jaxsched.runner import host, workers
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.presets import paper

_SEEDS = 64


class Finding(NamedTuple):
    name: str
    error: float
    allowed: float
    failure: str = ""
    """The exception, if there was one."""

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


@dataclasses.dataclass(frozen=True, repr=False)
class Checkup(Tabular):
    findings: list[Finding]
    facts: dict[str, str]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def summary(self) -> dict[str, Any]:
        errors = {x.name: x.error if np.isfinite(x.error) else None for x in self.findings}
        return {"passed": self.passed, "errors": errors, **self.facts}

    def tables(self) -> list[Table]:
        rows = [
            [x.name, f"{x.error:.2g}", f"{x.allowed:g}", "ok" if x.passed else f"FAILED {x.failure}"]
            for x in self.findings
        ]
        return [
            Table("Paste this block into a report:\n```", [list(pair) for pair in self.facts.items()]),
            Table("", [["check", "relative error", "allowed", ""], *rows]),
            Table("```\n" + ("All checks passed." if self.passed else _MEND), []),
        ]


_MEND = f"A check FAILED. Try again with {backend.PLAIN_SWITCH}=1, which turns the special compiler options off."


def check_device() -> Checkup:
    devices = workers.devices()
    findings = []
    facts = {
        "device": f"{len(devices)} x {devices[0].device_kind}, {workers.count()} workers",
        "system": f"{platform.system()} {platform.machine()}, {' '.join(devices[0].client.platform_version.split())}",
        "versions": ", ".join(f"{k} {v}" for k, v in {"python": platform.python_version(), **versions()}.items()),
    }
    with unsettled_allowed(), _without_the_graph():
        for name, error_of, allowed in _checks():
            try:
                findings.append(Finding(name, float(error_of()), allowed))
            except jax.errors.JaxRuntimeError as error:
                findings.append(Finding(name, np.inf, allowed, str(error).splitlines()[0]))
        if not any(finding.failure for finding in findings):
            facts |= _speed()
    return Checkup(findings, facts)


def _allocation_error(cases: list[dict[str, Any]]) -> float:
    errors = []
    for capped in (False, True):
        chosen = [case for case in cases if bool(case["user_cap"]) == capped]
        weights, snr, cap, best = (
            np.array([x[key] for x in chosen]) for key in ("weights", "snr", "user_cap", "optimum")
        )
        rate = allocate(weights, snr, user_cap=cap[:, None] if capped else None).rate
        errors.append(np.abs((weights * np.asarray(rate)).sum(1) - best) / np.maximum(best, 1e-4))
    return np.concatenate(errors).max()


def _run_error(case: dict[str, Any]) -> float:
    scenario = paper().set({"channel.fading": "Rayleigh", **case["settings"]})
    result = simulate(scenario, _SEEDS, case["periods"], warmup=case["warmup"], progress=False)
    return np.max([abs(result.metrics[name].mean() / value - 1) for name, value in case["expected"].items()])


def _gradient_error(case: dict[str, Any]) -> float:
    scenario, wanted = paper().set({"channel.fading": "Rayleigh", **case["settings"]}), case["d_min_rate_bps_per_log"]

    def min_rate(shifts: Any) -> Any:
        moved = scenario.set({path: scenario.get(path) * jnp.exp(x) for path, x in zip(wanted, shifts, strict=True)})
        return simulate(moved, _SEEDS, case["periods"], progress=False).min_rate_bps.mean()

    slopes = np.array(list(wanted.values()))
    return float(np.linalg.norm(jax.grad(min_rate)(jnp.zeros(len(wanted))) - slopes) / np.linalg.norm(slopes))


def _checks() -> list[tuple[str, Callable[[], float], float]]:
    """Each one's name, the function that measures its error, and the error that is allowed."""
    expected = json.loads(importlib.resources.files("jaxsched.cli").joinpath("expected.json").read_text())
    trials = closed_forms.Trials()
    return [
        ("allocations", lambda: _allocation_error(expected["allocations"]), 1e-4),
        ("run", lambda: _run_error(expected["run"]), 0.02),
        ("gradient", lambda: _gradient_error(expected["gradient"]), 0.1),
        ("Jakes", trials.jakes, 0.06),
        ("OFDMA", trials.ofdma, 0.01),
        ("queues", trials.queues, 0.03),
        ("sleep", trials.sleep, 0.03),
    ]


@contextlib.contextmanager
def _without_the_graph() -> Iterator[None]:
    """This process must live to report, whatever the user has set."""
    setting = os.environ.pop(backend.GRAPH_SWITCH, None)
    try:
        yield
    finally:
        if setting is not None:
            os.environ[backend.GRAPH_SWITCH] = setting


def _speed() -> dict[str, str]:
    speed = graph_trial.time_the_paper()
    used = host.advance.latest_layout
    special = [name for name, _ in used.options] + ["one kernel a block"] * used.one_kernel
    refused = " (XLA refused some)" if used != backend.layout_of(workers.devices()[0]) else ""
    return {
        "speed": f"{speed.periods_per_s / 1e6:.3g} million periods a second, on {speed.seeds:,} seeds",
        "options": (", ".join(special) or "none") + refused,
        "CUDA graph": graph_trial.advice(speed) if used.platform == "cuda" else "only for NVIDIA GPUs",
    }
