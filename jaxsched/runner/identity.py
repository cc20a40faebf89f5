"""What decides a run's numbers, as plain data that two hosts, or a sweep and its folder, can compare."""

import hashlib
import reprlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsched.base.numerics import float_type
from jaxsched.base.parts import Part, is_static, kind_name, walk
from jaxsched.engine.batch import Batch
from jaxsched.engine.spec import RunPlan
from jaxsched.results.archive import source_digest
from jaxsched.scenario.leaves import by_path
from jaxsched.scenario.scenario import Scenario

Facts = dict[str, Any]
_MOST_LISTED = 64


def of_scenario(scenario: Scenario) -> Facts:
    """Every choice and every number, by path."""
    choices = {
        path: kind_name(type(value)) if isinstance(value, Part) else str(value)
        for path, field, value in walk(scenario)
        if isinstance(value, Part) or (is_static(field) and not callable(value))
    }
    return choices | {path: of_array(leaf) for path, leaf in by_path(scenario).items()}


def of_array(values: Any) -> Any:
    """A few numbers as they are, and many as a hash."""
    array = np.asarray(values)
    if array.size > _MOST_LISTED:
        return f"{array.size:,} numbers ({_hash(array)})"
    return array.astype(str).astype(float).tolist() if array.dtype.kind == "f" else array.tolist()


def of_run(plan: RunPlan, batch: Batch, paths: tuple[str, ...], given: Any, seed: int | None) -> Facts:
    """All that `host.perform` is asked of one batch."""
    first_seeds = batch.keys[..., 0]
    return of_scenario(batch.scenario) | {
        "seed": f"the key {_hash(first_seeds)}" if seed is None else seed,
        "seeds": batch.seeds,
        "the number of points": batch.points,
        "periods": plan.periods,
        "warmup": plan.warmup,
        "record": plan.spec.recording.names,
        "stride": plan.spec.recording.stride,
        "relaxed": plan.spec.decisions.smooth,
        "the plug-ins' code": plan.spec.oversight.fingerprint[:8],
        "the differentiated paths": paths,
        "the resumed state or the gradient's weights": _hash(*jax.tree.leaves(given)),
        "precision": float_type().name,
        "jaxsched's code": source_digest()[:8],
    }


def _hash(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()[:8]


def differences(first: Any, second: Any, there: str, here: str, where: str = "") -> Iterator[str]:
    """What differs between two pieces of JSON data, in words. ``there`` and ``here`` say where each comes from."""
    if first == second:
        return
    if isinstance(first, dict) and isinstance(second, dict):
        for key in second | first:
            yield from differences(first.get(key), second.get(key), there, here, f"{where}.{key}".lstrip("."))
    elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second) > 6:
        at = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
        yield from differences(first[at], second[at], there, here, f"{where}[{at}]")
    else:
        yield f"{where} is {reprlib.repr(first)} {there} and {reprlib.repr(second)} {here}"
