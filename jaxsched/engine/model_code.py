"""Knowing the whole model of a scenario, its built-in parts included, by what it computes."""

import numpy as np

from jaxsched.engine import scan
from jaxsched.engine.batch import Batch
from jaxsched.engine.fingerprint import digest_of
from jaxsched.engine.plan import ProgramSpec
from jaxsched.scenario.scenario import Scenario

_SEEDS = 16


def model_fingerprint(scenario: Scenario) -> str:
    """A hash of the operations of a whole run. It is the same on every machine with the same version of JAX."""

    def run(batch: Batch, span: scan.Span) -> scan.Groups:
        carry, traces = scan.begin(batch, spec=ProgramSpec(), rows=0)
        return scan.conclude(
            batch, *scan.advance(batch, carry, traces, span=span, spec=ProgramSpec(), blocks=None), span=span
        )

    return digest_of(run, Batch.of([scenario], np.zeros((2, _SEEDS), np.uint32)), scan.Span.of(0, 0, 1))
