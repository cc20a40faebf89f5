"""What the real programs cost on a T4, an A100 and a v5e, by their compilers' output."""

import functools
import os
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsched as js
from benchmarks import targets
from jaxsched.base import backend
from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.seeds import seed_keys
from jaxsched.engine.spec import ProgramSpec
from jaxsched.runner import host
from jaxsched.runner.compiled import traced_for

PAPER, LTE = js.scenarios.paper(), js.scenarios.rural_macro()
SEEDS, PERIODS = 4096, 3200
BUSY = {"traffic": "Files", "channel.voice_path_loss_db": [120] * 3, "radio.rates": "256QAM", "policy": "EnergyPrice"}
TARGETS = ("t4", "a100", "v5e")


def segment(target: str, scenario: js.Scenario = PAPER, points: int = 1, **changes: Any) -> targets.Report:
    """The program of `simulate`, or of `sweep` with several ``points``. ``changes`` alter its layout."""
    layout = backend.layout_for(targets.platform(target))._replace(**changes)
    batch = Batch.of([scenario] * points, seed_keys(0, SEEDS // points), varied=["battery.alpha"])
    state = jax.eval_shape(functools.partial(scan.begin, spec=ProgramSpec(), rows=0), batch)
    program = traced_for(layout, functools.partial(host.segment, ProgramSpec()))
    return targets.compile_for(target, program, batch, *state, scan.Span.of(0, 0, 1), options=dict(layout.options))


def mapped(target: str, gradient: bool = False) -> targets.Report:
    """A user's own ``jit(vmap(rollout))`` or its gradient, with the options of `jaxsched.compiler_options`."""

    def min_rate(alpha: Any, keys: Any) -> Any:
        cell = PAPER.set({"battery.alpha": alpha})
        return jax.vmap(lambda key: js.rollout(cell, key, PERIODS).min_rate_bps)(keys).mean()

    function: Any = jax.value_and_grad(min_rate) if gradient else min_rate
    options = dict(backend.layout_for(targets.platform(target)).options)
    return targets.compile_for(target, function, np.float32(0.3), seed_keys(0, SEEDS).T, options=options)


def _show(name: str, report: targets.Report) -> None:
    loops = report.periods, report.passes
    kernels, cycles = ([sum(getattr(x, field) for x in group) for group in loops] for field in ("kernels", "cycles"))
    waits = f"{cycles[0]:,} + {cycles[1]:,} cycles" if cycles[0] else f"{report.waits_a_period:.2f} waits a period"
    size = report.temporary_bytes / SEEDS / 1e3
    print(f"  {name}: {kernels[0]} kernels a period + {kernels[1]} a pass, {waits}, {size:.1f} kB a seed", flush=True)


def accelerators() -> None:
    for target in TARGETS:
        print(f"{target}, {SEEDS:,} seeds")
        _show("simulate", segment(target))
        _show("sweep, 16 seeds a point", segment(target, points=SEEDS // 16))
        _show("vmap(rollout)", mapped(target))
        _show(f"its gradient, {PERIODS:,} periods", mapped(target, gradient=True))
        _show("rural_macro", segment(target, LTE))
        _show("the same with files, calls and 256QAM", segment(target, LTE.set(BUSY)))
        unrolled = backend.layout_for(targets.platform(target)).unrolled_users
        other = "reductions over" if unrolled else "unrolled"
        _show(f"simulate with {other} users", segment(target, unrolled_users=0 if unrolled else 12))
        if target in targets.GPUS and targets.knows_the_driver():
            with mock.patch.dict(os.environ, {backend.GRAPH_SWITCH: "1"}):
                _show(f"simulate with {backend.GRAPH_SWITCH}=1", segment(target))
