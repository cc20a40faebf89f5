"""Knowing a scenario's plug-ins by what they compute, and not by their names."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsched.base import backend, programs
from jaxsched.base.numerics import as_arrays
from jaxsched.base.parts import plug_ins
from jaxsched.engine import period
from jaxsched.engine.batch import Batch
from jaxsched.engine.rehearsal import trace_period
from jaxsched.engine.rules import Model
from jaxsched.engine.sources import PLUGGABLE, STREAMS, path_loss_db, sources
from jaxsched.scenario.leaves import is_under
from jaxsched.scenario.scenario import Scenario

_SEEDS = 16


def fingerprint(scenario: Scenario) -> str:
    """A hash of the operations that the plug-ins trace to, or "" if there are none.

    It follows their helpers, their callbacks and the globals that they read, and ignores comments and names.
    """
    own = plug_ins(scenario)
    if not own:
        return ""

    def outputs(scenario: Scenario, keys: Array, block: Array) -> list[Any]:
        processes = sources(Batch(scenario, keys), Model.EXACT)
        mine = [source for name, source in processes.items() if STREAMS[name].path in own]
        found: list[Any] = [source.step(source.prepare(), source.init(), block) for source in mine]
        found += [path_loss_db(Batch(scenario, keys))]
        if not all(is_under(path, "channel", *PLUGGABLE) for path in own):
            state, _, happened, after = trace_period(scenario, _SEEDS)
            found += [state, after, happened, period.averages(scenario, after)]
            found += [scenario.scheduler.signals(state.scheduler, scenario.share_bps)]
            found += [scenario.scheduler.backlog_bps(state.scheduler, after.scheduler)]
        return found

    culprits = " or ".join(f"{path} = {type(part).__name__}" for path, part in own.items())
    try:
        return digest_of(outputs, as_arrays(scenario), np.zeros((2, 1, _SEEDS), np.uint32), np.int32(0))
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


def digest_of(function: Callable[..., Any], *args: Any) -> str:
    """A hash of what ``function`` computes for arrays of the shapes of ``args``, whatever the backend."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    with backend.using(backend.layout_for("cpu").plain()), jax.disable_jit(False):
        return hashlib.sha256(b"".join(programs.describe(jax.make_jaxpr(function)(*shapes)))).hexdigest()
