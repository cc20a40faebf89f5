"""One seed as a pure function."""

from collections.abc import Sequence

import jax
from jax import Array

from jaxsched.base.settings import model_settings
from jaxsched.engine.batch import Batch
from jaxsched.engine.metrics import Metrics
from jaxsched.engine.seeds import read_key
from jaxsched.gradients.differences import USUAL_STEP
from jaxsched.gradients.estimators import Differences, read_estimator
from jaxsched.results.cautions import warn_before
from jaxsched.results.notices import Points
from jaxsched.runner import host, operation
from jaxsched.runner.plan import make_plan
from jaxsched.scenario.scenario import Scenario


@model_settings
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
    warn_before(Points([scenario]), seeds=None, periods=plan.periods, warmup=plan.warmup)
    estimator = read_estimator(gradient, gradient_step)
    found = operation.run(Batch.of([scenario], read_key(key)[:, None]), plan, host.HostOptions(), estimator)
    return Metrics(
        **jax.tree.map(lambda x: jax.lax.squeeze(x, [0, 1]), found), by_differences=isinstance(estimator, Differences)
    )
