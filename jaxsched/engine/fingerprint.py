"""Knowing a scenario's plug-ins by what they compute, and not by their names."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsched.base import backend, internals
from jaxsched.base.numerics import float_type
from jaxsched.base.parts import plug_ins
from jaxsched.engine import period
from jaxsched.engine.batch import Batch
from jaxsched.engine.rehearsal import rehearse
from jaxsched.engine.rules import Model
from jaxsched.engine.sources import PLUGGABLE, STREAMS, path_loss_db, sources
from jaxsched.scenario.leaves import is_under
from jaxsched.scenario.scenario import Scenario

_SEEDS = 16


def fingerprint(scenario: Scenario) -> str:
    """A hash of the operations that the plug-ins trace to, or "" if there are none.

    It follows their helpers and the globals that they read, and ignores comments and names.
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
            state, _, happened, after = rehearse(scenario, _SEEDS)
            found += [state, after, happened, period.averages(scenario, after)]
            found += [scenario.scheduler.signals(state.scheduler, scenario.share_bps)]
        return found

    def shape(*sizes: int, dtype: Any = None) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(sizes, dtype or float_type())

    shapes = jax.tree.map(lambda leaf: shape(*np.shape(leaf)), scenario)
    with backend.using(backend.layout_for(None)):
        code = jax.make_jaxpr(outputs)(shapes, shape(2, 1, _SEEDS, dtype="uint32"), shape(dtype="int32"))
    return hashlib.sha256(b"".join(internals.describe(code))).hexdigest()
