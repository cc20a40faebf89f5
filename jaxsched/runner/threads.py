"""Work in other threads, which Ctrl-C need not wait for.

Python handles Ctrl-C only in the main thread, and nothing can interrupt XLA while it compiles or runs a program. So
such work goes to other threads, and the main one only waits. On Ctrl-C it tells them to stop and leaves at once.
Each then ends by itself, as soon as its call into XLA returns.
"""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TypeVar

import jax

from jaxsched.base.settings import local_settings

Out = TypeVar("Out")

_POLL_S = 0.1
"""On Windows, a wait without a time limit cannot be interrupted."""
_GRACE_S = 0.7
"""How long an interrupted process waits at its exit. A segment of a run ends sooner."""
INTERRUPTED = 128 + signal.SIGINT
"""The exit code after Ctrl-C."""
exits_on_interrupt = threading.Event()
"""Set by a program that has caught Ctrl-C only to end in good order."""
_this_thread = threading.local()
_running: set[threading.Event] = set()
"""For each thread at work, the event of its end. `Thread.join` would not do: once interrupted, it reports an end."""


def stop_if_cancelled() -> None:
    """End this thread's work if another's has failed, or the user has pressed Ctrl-C."""
    if any(event.is_set() for event in getattr(_this_thread, "cancellations", ())):
        raise CancelledError


@contextlib.contextmanager
def meanwhile(*works: Callable[[], object]) -> Iterator[None]:
    """Do each of ``works`` in a thread of its own, under this thread's settings of JAX, and wait on leaving.

    The first error cancels the other works, and is raised here.
    """
    cancelled = threading.Event()
    cancellations = (*getattr(_this_thread, "cancellations", ()), cancelled)  # this may be such a thread itself
    settings = local_settings()  # JAX's context managers do not reach new threads
    errors: list[BaseException] = []

    def run(work: Callable[[], object], end: threading.Event) -> None:
        _running.add(end)
        _this_thread.cancellations = cancellations
        try:
            with settings():
                work()
        except BaseException as error:
            errors.append(error)
            cancelled.set()
        finally:
            _running.discard(end)
            end.set()

    ends = [threading.Event() for _ in works]
    try:
        for work, end in zip(works, ends, strict=True):
            threading.Thread(target=run, args=(work, end), name="jaxsched", daemon=True).start()
        try:
            yield
        except Exception:  # unlike Ctrl-C, an error can wait until no work is left behind
            cancelled.set()
            _wait_for(ends)
            raise
        _wait_for(ends)
    finally:
        cancelled.set()
    if errors:
        raise errors[0]


def interruptibly(work: Callable[[], Out]) -> Out:
    """``work()``, which Ctrl-C need not wait for."""
    results: list[Out] = []
    with meanwhile(lambda: results.append(work())):
        pass
    return results[0]


def fetched(compute: Callable[[], Out]) -> Out:
    """The arrays of ``compute()`` on the host. Ctrl-C need not wait for them."""
    return interruptibly(lambda: jax.device_get(compute()))


def _wait_for(ends: Sequence[threading.Event]) -> None:
    for end in ends:
        while not end.is_set():
            end.wait(_POLL_S)


@atexit.register
def _leave_no_thread_behind() -> None:
    """The process would abort if Python shut down while one of these threads was inside XLA.

    So it waits for them. One that ends because of Ctrl-C waits only briefly, and then ends by `_Exit`.
    """
    if not (exits_on_interrupt.is_set() or isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)):
        _wait_for(list(_running))
        return
    deadline = time.monotonic() + _GRACE_S
    for end in list(_running):
        end.wait(max(deadline - time.monotonic(), 0))
    if _running:
        atexit.register(id, _Exit())


class _Exit:
    """Ends the process without Python's shutdown, but after all exit handlers: `atexit` drops its arguments last."""

    def __del__(self) -> None:
        # As in a shutdown, the script's objects are dropped, so that those which hold a file complete it.
        for name in ("last_exc", "last_value", "last_traceback"):
            vars(sys).pop(name, None)
        vars(sys.modules["__main__"]).clear()
        gc.collect()
        for found in gc.get_objects():
            if type(found) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
                with contextlib.suppress(OSError, ValueError):  # it may be closed
                    found.flush()
        if os.name == "posix" and not exits_on_interrupt.is_set():
            # A shell stops its loop only if the process dies of the signal.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        os._exit(INTERRUPTED)
