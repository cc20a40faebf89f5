"""Exchanges between the processes of a cluster. They wait for as long as the slowest needs.

They go through the store of `jax.distributed`, because a collective gives up on a late host after 30 s.
A host that dies still ends the others, through that service's heartbeat.
"""

import atexit
import contextlib
import io
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxsched.base import internals
from jaxsched.base.checks import differences

Facts = dict[str, Any]
"""What decides the numbers of a run, as JSON data."""
_PIECE_BYTES = 2**21
_POLL_MS = 2000
"""Waiting in short turns lets Ctrl-C act."""
_FAILED = "failed"
_MOST_NAMED = 6
_turns = itertools.count()


class HostError(RuntimeError):
    """Another process of the cluster has failed or ended."""


def join() -> None:
    """Join the cluster that the environment describes. Nothing may have used a device yet."""
    if jax.distributed.is_initialized():
        return
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster ({str(error).rstrip('.')}): start the command with srun or mpirun, or "
            "on every worker of a TPU pod. On one machine, leave the flag out."
        ) from None


def agree(facts: list[Facts]) -> None:
    """Raise ValueError in every process unless all hold the same ``facts`` of each of their batches."""
    text = json.dumps(facts, default=lambda value: type(value).__name__)  # a plug-in's static field may hold anything
    first, *others = (
        json.loads(host["facts"].tobytes()) for host in exchange({"facts": np.frombuffer(text.encode(), "u1")})
    )
    for number, other in enumerate(others, 1):
        counts = [{"the number of static variants": len(x)} for x in (first, other)]
        pairs = [counts, *zip(first, other, strict=False)]
        texts = dict.fromkeys(x for a, b in pairs for x in differences(a, b, "on host 0", f"on host {number}"))
        if found := list(texts)[:_MOST_NAMED]:
            raise ValueError(f"The hosts were given different work: {'; '.join(found)}. Give them all the same.")


@contextlib.contextmanager
def reporting_failure() -> Iterator[None]:
    """For work before an exchange. If it fails, the other processes learn why from that exchange."""
    try:
        yield
    except Exception as error:
        if jax.process_count() > 1:
            exchange({_FAILED: np.array(f"{type(error).__name__}: {error}")})
        raise


def exchange(mine: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Every process's named arrays. All processes must make the same exchanges in the same order."""
    store, turn, me = internals.key_value_store(), f"jaxsched/{next(_turns)}", jax.process_index()
    others = [host for host in range(jax.process_count()) if host != me]
    packed = io.BytesIO()
    np.savez(packed, **mine)  # type: ignore[arg-type]
    data = packed.getvalue()
    starts = range(0, len(data), _PIECE_BYTES)
    for piece, start in enumerate(starts):
        store.key_value_set_bytes(f"{turn}/data/{me}/{piece}", data[start : start + _PIECE_BYTES])
    store.key_value_set_bytes(f"{turn}/pieces/{me}", str(len(starts)).encode())

    found = {me: dict(mine)}
    for host in others:
        pieces = range(int(_wait_for(f"{turn}/pieces/{host}", host)))
        data = b"".join(_wait_for(f"{turn}/data/{host}/{piece}", host) for piece in pieces)
        with np.load(io.BytesIO(data)) as arrays:
            found[host] = dict(arrays)
    store.key_value_set_bytes(f"{turn}/read/{me}", b"yes")
    for host in others:
        _wait_for(f"{turn}/read/{host}", host)
    store.key_value_delete(f"{turn}/data/{me}")
    for host in others:
        if _FAILED in found[host] and _FAILED not in mine:
            raise HostError(f"Host {host} failed with {found[host][_FAILED]}")
    return [found[host] for host in sorted(found)]


def _wait_for(key: str, host: int) -> bytes:
    has_ended = False
    while (value := _read(key, _POLL_MS)) is None:
        if has_ended:
            raise HostError(f"Host {host} has ended without this run: see its own messages for the cause.")
        has_ended = _read(f"jaxsched/ended/{host}", _POLL_MS // 10) is not None
    return value


def _read(key: str, timeout_ms: int) -> bytes | None:
    try:
        return internals.key_value_store().blocking_key_value_get_bytes(key, timeout_ms)
    except jax.errors.JaxRuntimeError as error:
        if "DEADLINE_EXCEEDED" not in str(error):
            raise
        return None


@atexit.register
def _announce_the_end() -> None:
    """A process that ends early waits for the others to end. Without this, they would wait for it too."""
    if jax.distributed.is_initialized() and not internals.has_lost(internals.Loss.CLUSTERS):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            internals.key_value_store().key_value_set_bytes(f"jaxsched/ended/{internals.process_index()}", b"yes")
