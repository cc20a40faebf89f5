"""Knowing a scenario's plug-ins, or its whole model, by what they compute and not by their names."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax

from jaxsched.base import backend
from jaxsched.base.parts import plug_ins
from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.meters.methods import PlugIns
from jaxsched.engine.rehearsal import trace_period
from jaxsched.engine.sources import STREAMS, mean_channels, sources
from jaxsched.engine.spec import PluginChecks, ProgramSpec
from jaxsched.plugins import programs
from jaxsched.scenario.scenario import Scenario

_SEEDS = 16


def fingerprint(scenario: Scenario, plugin_checks: PluginChecks) -> str:
    """A hash of the operations that the plug-ins trace to. It is quick enough for every call.

    It follows their helpers, their callbacks and the globals that they read, and ignores comments and names.
    """
    own = plug_ins(scenario)

    def outputs(batch: Batch, span: scan.Span) -> list[Any]:
        mine = [source for name, source in sources(batch).items() if {STREAMS[name].path, "radio"} & own.keys()]
        view = trace_period(batch.scenario, ProgramSpec(plugin_checks=plugin_checks), _SEEDS)
        return [
            [source.step(source.prepare(), source.init(), span.start.block) for source in mine],
            mean_channels(batch),
            (view.after, view.outcome.grant, view.outcome.ledger, PlugIns().count(view), PlugIns().signals(view)),
            batch.scenario.scheduler.backlog_bps(view.before.scheduler, view.after.scheduler),
        ]

    culprits = " or ".join(f"{path} = {type(part).__name__}" for path, part in own.items())
    try:
        return _digest(outputs, scenario)
    except programs.TracedConstantError:
        raise ValueError(
            f"{culprits} uses a traced number from outside itself, as through a closure, and jaxsched cannot follow "
            "that: make it a field of the plug-in, and set the field to the traced number."
        ) from None
    except TypeError as error:
        if "concrete" in str(error).lower() or isinstance(error, jax.errors.JAXTypeError):
            error.add_note(
                f"The numbers in {culprits} are traced. If a field sets a shape or decides an `if`, declare it with "
                "dataclasses.field(metadata={'static': True})."
            )
        raise


def model_hash(scenario: Scenario, plugin_checks: PluginChecks) -> str:
    """A hash of the operations of a whole run, with its built-in parts."""

    def run(batch: Batch, span: scan.Span) -> scan.Groups:
        return scan.run(batch, span, spec=ProgramSpec(plugin_checks=plugin_checks), rows=0, blocks=None)

    return _digest(run, scenario)


def _digest(function: Callable[[Batch, scan.Span], Any], scenario: Scenario) -> str:
    """It is the same on every machine with the same version of JAX, and for any values of the scenario's numbers."""
    arguments = Batch.of_one(scenario, _SEEDS), scan.Span.of(0, 0, 1)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    with backend.using(backend.layout_for("cpu").plain()), jax.disable_jit(False):
        return hashlib.sha256(b"".join(programs.describe(jax.make_jaxpr(function)(*shapes)))).hexdigest()
