"""One seed as a pure function."""

from collections.abc import Sequence

import jax
from jax import Array

from jaxsched.base.internals import numpy_promotion
from jaxsched.engine.batch import Batch
from jaxsched.engine.differences import USUAL_STEP
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.plan import make_plan
from jaxsched.engine.seeds import key_words
from jaxsched.runner import host, operation
from jaxsched.runner.secants import Estimator
from jaxsched.scenario.scenario import Scenario


@numpy_promotion
def rollout(
    scenario: Scenario,
    key: Array,
    periods: int,
    *,
    warmup: int = 0,
    record: Sequence[str] = (),
    stride: int = 1,
    relaxed: bool = False,
    gradient: str = "autodiff",
    gradient_step: float = USUAL_STEP,
) -> Metrics:
    """Simulate one seed. It is pure, so it works under `jax.jit`, `jax.vmap` and `jax.grad`.

    The arguments are those of `simulate`, whose seed ``i`` has the key ``fold_in(key(seed), i)``.
    A `vmap` over keys or parameters runs as one batch, laid out as `simulate`'s is.
    """
    plan = make_plan(scenario, 1, periods, warmup, record, stride, relaxed)
    estimator = Estimator.read(gradient, gradient_step)
    words = key_words(key)
    if words is None:
        raise ValueError(f"key = {key!r} is not one PRNG key: give jax.random.key(0), and jax.vmap over many.")
    found = operation.run(Batch.of([scenario], words[:, None]), plan, host.HostOptions(), estimator)
    return Metrics(**jax.tree.map(lambda x: jax.lax.squeeze(x, [0, 1]), found), by_differences=estimator.differences)
