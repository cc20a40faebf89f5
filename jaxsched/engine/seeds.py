"""From a user's seed or key to the key of every run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsched.base.checks import is_traced, whole
from jaxsched.base.numerics import numpy_for
from jaxsched.model.draws import threefry
from jaxsched.scenario.scenario import Scenario


def key_words(key: Any) -> Any:
    """The two uint32 words of one PRNG key, new or old style, or None if ``key`` is not that."""
    dtype = getattr(key, "dtype", None)
    words = jax.random.key_data(key) if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) else key
    return words[-2:] if getattr(words, "dtype", None) == jnp.uint32 and words.shape in ((2,), (4,)) else None


def read_key(key: Any) -> Any:
    if (words := key_words(key)) is None:
        raise ValueError(f"key = {key!r} is not one PRNG key: give jax.random.key(0), and jax.vmap over many.")
    return words


def read_seed(seed: Any) -> int | None:
    """``seed``, a whole number or a PRNG key, as a number: ``key(n)`` gives n. It is None if traced."""
    if is_traced(seed):
        return None
    if (words := key_words(seed)) is not None:
        return int.from_bytes(np.asarray(words).astype(">u4").tobytes())
    return whole("seed", seed, 0, 2**64 - 1)


def run_keys(scenario: Scenario, seed: Any, seeds: int) -> Any:
    """`seed_keys`, with the seeds' numbers as a third row where the placement needs them."""
    keys = seed_keys(seed, seeds)
    if not scenario.channel.placement.needs_seed_numbers:
        return keys
    return numpy_for(keys).concatenate([keys, np.arange(seeds, dtype=np.uint32)[None]])


def seed_keys(seed: Any, seeds: int) -> Any:
    """uint32 ``[2, seed]``: the words of ``fold_in(key(seed), i)`` for each i below ``seeds``."""
    numbers = np.arange(seeds, dtype=np.uint32)
    if (known := read_seed(seed)) is not None:
        return np.stack(threefry(np.array(divmod(known, 2**32), np.uint32)[:, None], 0 * numbers, numbers))
    words = key_words(seed)
    if words is None and jnp.ndim(seed):
        raise ValueError(f"seed has shape {jnp.shape(seed)}: give one whole number or one PRNG key.")
    key = (np.uint32(0), jnp.asarray(seed).astype(jnp.uint32)) if words is None else words
    return jnp.stack(threefry(key, jnp.zeros(seeds, jnp.uint32), jnp.arange(seeds, dtype=jnp.uint32)))
