"""What `tune`'s searches see of a design: its objective and constraints at a point, with their slopes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsched.base.checks import holding_back, warn
from jaxsched.base.numerics import as_floats
from jaxsched.design.objectives import Constraint, Objective
from jaxsched.design.parameters import in_order
from jaxsched.engine.meters.kinds import Mean
from jaxsched.results.estimate import Estimate
from jaxsched.results.health import GradientWarning
from jaxsched.results.notices import ShortRunWarning
from jaxsched.results.pooling import Pooled
from jaxsched.results.result import Result
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.scenario import Scenario

Values = dict[str, Any]
"""The tuned parameters, by path."""

_MOST_DIFFERENCED = 64
"""With more numbers, differences cost too much, so a doubtful autodiff gradient is kept."""


class Visit(NamedTuple):
    """One point, on the exact model. Its *terms* are the objective, and then each constraint's violation."""

    values: Values
    terms: np.ndarray
    """A violation is positive where the limit is broken, with the 95% interval added as a margin."""
    slopes: Values
    """``[term, ...]`` for each array of ``values``."""
    means: np.ndarray
    """Of each constrained metric."""

    @property
    def objective(self) -> float:
        return float(self.terms[0])

    @property
    def violations(self) -> np.ndarray:
        return self.terms[1:]

    @property
    def violation(self) -> float:
        """The worst, or 0."""
        return float(self.violations.max(initial=0))


@dataclasses.dataclass
class Problem:
    scenario: Scenario
    objective: Objective
    limits: tuple[Constraint, ...]
    run: dict[str, Any]
    """The arguments of `simulate`. Its ``gradient`` turns to differences if autodiff fails."""
    progress: Any
    visits: list[Visit] = dataclasses.field(default_factory=list)
    caution: Any = 0.0
    """Added to each violation, once unseen seeds have shown that the margin was too small."""
    too_short: list[str] = dataclasses.field(default_factory=list)
    """What the last run of `judge` said of its own length."""

    def judge(self, values: Values, turn: int) -> Result:
        """`simulate`, noting whether the run was too short."""
        with holding_back(ShortRunWarning) as self.too_short:
            return self.simulate(values, turn)

    def simulate(self, values: Values, turn: int) -> Result:
        """The design on the set of seeds number ``turn``."""
        return simulate(self.scenario.set(in_order(values)), **self.run | {"seed": (self.run["seed"] + turn) % 2**64})

    def terms(self, values: Values, turn: int) -> tuple[Array, list[list[Pooled]]]:
        """The terms, with no margin, and each constrained metric's samples."""
        result = self.simulate(values, turn)
        value, samples = jnp.asarray(self.objective(result, result.scenario)), [c.measured(result) for c in self.limits]
        if value.ndim:
            raise ValueError(f"objective gives shape {value.shape}: return one number, such as a mean over seeds.")
        violations = [
            c.violation(*(x.samples.mean() for x in its)) for c, its in zip(self.limits, samples, strict=True)
        ]
        return jnp.stack([value, *violations]), samples

    def visit(self, values: Values, turn: int, *, check: bool = False) -> Visit:
        """Measure a point. With ``check``, autodiff is compared with the exact model, and replaced if it fails."""
        with holding_back(GradientWarning, wanted=check) as doubts:
            terms, pull_back, samples = jax.vjp(lambda x: self.terms(x, turn), as_floats(values), has_aux=True)
            slopes = jax.device_get(jax.vmap(pull_back)(np.eye(len(terms), dtype=terms.dtype))[0])
        finite = all(np.isfinite(x).all() for x in jax.tree.leaves((terms, slopes)))
        if self.run["gradient"] == "autodiff" and (doubts or not finite):
            if sum(map(np.size, jax.tree.leaves(values))) <= _MOST_DIFFERENCED:
                self.fall_back(doubts[0].partition(" Pass ")[0] if doubts else "Its gradient was not finite.")
                return self.visit(values, turn)
            for doubt in doubts:
                warn(doubt, GradientWarning)
        if not finite:
            raise ValueError(
                f"The objective or its gradient is not finite at step {len(self.visits)}: guard its logs and divisions."
            )
        found = [_with_margin(c, *its) for c, its in zip(self.limits, jax.device_get(samples), strict=True)]
        means, violations = np.reshape(found, (-1, 2)).T
        self.visits.append(Visit(values, np.r_[float(terms[0]), violations + self.caution], slopes, means))
        self.progress.update()
        return self.visits[-1]

    def fall_back(self, reason: str) -> None:
        self.run["gradient"] = "differences"
        warn(f"tune uses differences of the exact model in place of autodiff. {reason}")


def _with_margin(limit: Constraint, own: Pooled, *beyond: Pooled) -> tuple[float, float]:
    """A constrained metric's mean, and its violation at the worse end of its interval."""

    def worst(found: Estimate, sign: int = 1) -> Any:
        return found.mean + sign * (found.ci95 if np.isfinite(found.ci95) else 0)

    # A search that kept the margin for rare events would stop far inside a limit on the downtime.
    found = (own._replace(skewed=False) if isinstance(limit.metric.kind, Mean) else own).seen
    return found.mean, float(limit.violation(worst(found, limit.sign), *(worst(x.seen) for x in beyond)))
