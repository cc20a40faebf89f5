"""Exchanges between the processes of a cluster. They wait for as long as the slowest needs.

They go through the store of `jax.distributed`, because a collective gives up on a late host after 30 s.
A host that dies still ends the others, through that service's heartbeat.
"""

import io
import itertools
from collections.abc import Mapping

import jax
import numpy as np

from jaxsched.base import internals

_PIECE_BYTES = 2**21
_POLL_MS = 2000
"""Waiting in short turns lets Ctrl-C act."""
_turns = itertools.count()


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
        pieces = range(int(_wait_for(f"{turn}/pieces/{host}")))
        with np.load(io.BytesIO(b"".join(_wait_for(f"{turn}/data/{host}/{piece}") for piece in pieces))) as arrays:
            found[host] = dict(arrays)
    store.key_value_set_bytes(f"{turn}/read/{me}", b"yes")
    for host in others:
        _wait_for(f"{turn}/read/{host}")
    store.key_value_delete(f"{turn}/data/{me}")
    return [found[host] for host in sorted(found)]


def _wait_for(key: str) -> bytes:
    while True:
        try:
            return internals.key_value_store().blocking_key_value_get_bytes(key, _POLL_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
