"""`tune`: design by gradient descent, under constraints."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsched.base import trees
from jaxsched.base.checks import each_warning_once, suggest, warn, whole
from jaxsched.base.settings import model_settings
from jaxsched.design import descent
from jaxsched.design.move_limits import MoveLimits
from jaxsched.design.objectives import LEAST_ENERGY, OBJECTIVES, Caption, Constraint, Objective
from jaxsched.design.outcome import Tuning
from jaxsched.design.parameters import Bounds, in_order, read_bounds, with_start
from jaxsched.design.problem import Problem, Visit
from jaxsched.engine.seeds import read_seed
from jaxsched.gradients.autodiff import why_not
from jaxsched.gradients.differences import USUAL_STEP
from jaxsched.gradients.estimators import read_estimator
from jaxsched.results.health import unsettled_allowed
from jaxsched.results.notices import UnsettledWarning
from jaxsched.results.result import Result
from jaxsched.runner import threads
from jaxsched.runner.plan import MAX_PERIODS, MAX_SEEDS, make_plan
from jaxsched.runner.progress import bar
from jaxsched.runner.simulate import compile_gradient
from jaxsched.scenario.scenario import Scenario

_UNSEEN = 0
"""The set of seeds that no search runs on."""
_FINISHING_STEPS, _FINISHING_LIMIT = 10, 0.03
"""Of the short last search. It uses up a constraint's slack, or restores one that failed on unseen seeds."""


@model_settings
@each_warning_once()
def tune(
    scenario: Scenario,
    objective: Objective | str,
    parameters: Mapping[str, tuple[Any, Any] | None] | Sequence[str],
    seeds: int = 128,
    periods: int = 10_000,
    steps: int = 40,
    *,
    constraints: Sequence[str] = (),
    optimizer: Any = None,
    warmup: int | None = None,
    seed: Any = 0,
    progress: bool | None = None,
    gradient: str = "autodiff",
    gradient_step: float = USUAL_STEP,
) -> Tuning:
    """Minimise an objective over scenario paths, starting from their values in ``scenario``.

    Args:
        scenario: the starting point.
        objective: a function of the result and the scenario, or "min_rate" or "sum_rate" (both
            maximised) or "smallest_battery" or "least_energy". These warm up for half of each run. All but the
            last start it with an empty battery, so that a large one gains nothing from its first charge.
        parameters: ``{path: (low, high)}``. A list is tuned entry by entry. Give None, or a list of paths, for
            parameters that need no bounds, such as a network's weights.
        seeds: for each step.
        periods: the length of each run.
        steps: the most steps. The search stops sooner if it converges, and warns if it does not.
        constraints: limits on the estimates of metrics, such as ``"downtime <= 1%"`` or ``"min_rate_bps >= 50 kbps"``.
        optimizer: any optax optimiser, for a stochastic descent on fresh seeds. It sees gradients of about unit
            norm, in coordinates where the bounds are π apart. Without one, bounded parameters take linear steps
            within move limits, and free ones take Adam's.
        warmup: periods left out of the metrics. The default for your own objective is 0.
        seed: chooses the seeds of all steps, and of the final comparison.
        progress: as in `simulate`.
        gradient: as in `simulate`. Where autodiff is refused or fails its check, differences take over.
        gradient_step: as in `simulate`.
    """
    steps, seeds = whole("steps", steps, 1, 10**6), whole("seeds", seeds, 1, MAX_SEEDS)
    read_estimator(gradient, gradient_step)
    named = not callable(objective)
    if named and objective not in OBJECTIVES:
        raise ValueError(
            f"objective = {objective!r} is not a function or a name. {suggest(str(objective), OBJECTIVES)}"
        )
    goal, caption = (objective, Caption()) if callable(objective) else OBJECTIVES[objective]
    skipped = (whole("periods", periods, 1, MAX_PERIODS) // 2 if named else 0) if warmup is None else warmup
    make_plan(scenario, seeds, periods, skipped, keep_state=True)
    bounds = read_bounds(scenario, parameters)
    scenario = with_start(scenario, bounds)
    texts = [constraints] if isinstance(constraints, str) else constraints
    limits = tuple(Constraint.parse(text, scenario) for text in texts)
    run: dict[str, Any] = {
        "seeds": seeds,
        "periods": periods,
        "warmup": skipped,
        "seed": read_seed(seed),
        "progress": False,
    }
    run |= {"gradient": gradient, "gradient_step": gradient_step}

    with bar(steps, "steps", progress) as shown, unsettled_allowed():
        emptied = named and objective != LEAST_ENERGY
        problem = Problem(scenario.set({"battery.initial": 0}) if emptied else scenario, goal, limits, run, shown)
        peaks = [f"{c.metric.name} has no sound gradient by autodiff." for c in limits if not c.metric.smooth]
        if gradient == "autodiff" and (reason := why_not(scenario, list(bounds)) or next(iter(peaks), None)):
            problem.fall_back(reason)
        with threads.meanwhile(functools.partial(_compile_ahead, problem, list(bounds))):
            best, after, converged = _search(problem, bounds, steps, optimizer)
        before = problem.simulate({}, _UNSEEN)

    tuned, visits = scenario.set(in_order(best.values)), problem.visits
    history = {"objective": np.array([visit.objective for visit in visits])}
    history |= trees.unwrapped(jax.tree.map(lambda *xs: np.array(xs), *(visit.values for visit in visits)))
    history |= {c.metric.name: np.array([visit.means[i] for visit in visits]) for i, c in enumerate(limits)}
    tuning = Tuning(
        scenario=tuned,
        parameters={path: tuned.get(path) for path in bounds},
        before=before,
        after=after,
        feasible=not _broken(after, limits).any(),
        history=history,
        _constraints=limits,
        converged=converged,
        gradient=problem.run["gradient"],
        objective_caption=caption,
    )
    _warn_if_spoilt(tuning)
    for message in problem.too_short:
        warn(f"The tuned design may not hold in the long run. {message}", UnsettledWarning)
    return tuning


def _compile_ahead(problem: Problem, paths: list[str]) -> None:
    """The first step compiles the run and then its gradient. Another core can start on the gradient at once."""
    if (run := problem.run)["gradient"] == "autodiff":
        compile_gradient(problem.scenario, paths, run["seeds"], run["periods"], functions=1 + len(problem.limits))


def _search(problem: Problem, bounds: dict[str, Bounds], steps: int, optimizer: Any) -> tuple[Visit, Result, bool]:
    """The best point, its result on unseen seeds, and whether the search converged."""
    start = {path: trees.for_descent(problem.scenario.get(path)) for path in bounds}
    free = any(x.free for x in bounds.values())

    def by_move_limits(start: dict[str, Any], steps: int, **options: float) -> tuple[Visit, bool]:
        search = MoveLimits(problem, bounds, start, **options)
        return search.search(steps), search.converged

    if optimizer is None and not free:
        best, converged = by_move_limits(start, steps)
    else:
        best = descent.descend(problem, bounds, start, steps, optimizer)
        converged = descent.has_settled(problem.visits)
        if problem.limits and not free:
            best, converged = by_move_limits(best.values, _FINISHING_STEPS, limit=_FINISHING_LIMIT)
    after = problem.judge(best.values, _UNSEEN)
    if (excess := _broken(after, problem.limits)).any() and converged and not free and best.violation < excess.max():
        problem.caution = np.where(excess > 0, 2 * excess, 0)
        best, converged = by_move_limits(best.values, _FINISHING_STEPS, limit=_FINISHING_LIMIT)
        after = problem.judge(best.values, _UNSEEN)
    return best, after, converged


def _broken(result: Result, limits: tuple[Constraint, ...]) -> np.ndarray:
    """Each constraint's violation, or 0."""
    return np.array([max(float(c.violation(c.pooled(result).samples.mean())), 0) for c in limits])


def _warn_if_spoilt(tuning: Tuning) -> None:
    after, limits = tuning.after, tuning._constraints
    if np.all(after.downtime == 1):
        warn(
            "The cell was down throughout, so tune had nothing to follow. Most named objectives start with an empty "
            "battery. For a large one, give a function as the objective, or set harvest to Grid()."
        )
    if not tuning.feasible:
        broken = [c for c, excess in zip(limits, _broken(after, limits), strict=True) if excess]
        texts = [f"{c.text} (reached {c.pooled(after).estimate.show(c.metric.unit)})" for c in broken]
        mend = "Widen the bounds, ease the limit or take more steps."
        warn(f"The constraints could not be met: {'; '.join(texts)}. {mend}")
    elif not tuning.converged:
        steps = len(tuning.history["objective"])
        warn(f"tune has not converged in {steps} steps, so a better design may exist: raise steps.")
