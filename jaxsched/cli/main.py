"""The entry point. Bad input exits with 2 and one message; progress and warnings go to standard error."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxsched.cli import arguments, commands
from jaxsched.runner import cluster, program_cache, threads


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # some consoles have no ±
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            args = arguments.parser().parse_args(argv)
            if getattr(args, "distributed", False):
                cluster.join()
            scenario = arguments.scenario_of(args)
            with _cached_programs():
                return getattr(commands, args.command)(args, scenario) or 0
        except (ValueError, ImportError, OSError, MemoryError, cluster.HostError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, ValueError | ImportError) else 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            threads.exits_on_interrupt.set()
            return threads.INTERRUPTED


def _cached_programs() -> contextlib.AbstractContextManager:
    """Keep programs between commands, in the user's cache unless JAX was told of another."""
    shared = jax.config.values["jax_compilation_cache_dir"] is not None
    if not shared:
        with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsched"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    place, most_bytes = (jax.config.values[f"jax_compilation_cache_{name}"] for name in ("dir", "max_size"))
    if not place or "://" in place:
        return contextlib.nullcontext()
    most_bytes = program_cache.MOST_BYTES if most_bytes < 0 else most_bytes
    return program_cache.using(program_cache.ProgramCache(Path(place), most_bytes, shared))
