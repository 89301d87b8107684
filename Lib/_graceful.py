"""Stop the rest of the program, once SIGTERM has unwound the main thread."""

import contextlib
import sys
import threading
import time
from _epilogue import get_patience, terminate_thread
from collections.abc import Callable

# A signal that comes just before a system call does not interrupt it.
_WAKE_INTERVAL = 0.01


def stop_workers(callbacks: list[Callable[[], object]]) -> None:
    """See to all that the interpreter waits for at exit.

    The callbacks are threading's, which would wait for the workers.
    """
    for stream in sys.stdout, sys.stderr:
        # A thread that is stuck keeps the process from getting any further.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    pooled = _terminate_pools()
    _stop_threads()
    for callback in reversed(callbacks):
        callback()
    _leave_children(but=pooled)


def _terminate_pools() -> set[object]:
    """Terminate executors' workers, which would wait for work for ever."""
    module = sys.modules.get("concurrent.futures.process")
    managers = list(getattr(module, "_threads_wakeups", ()))
    workers = {worker for manager in managers
               for worker in list(manager.processes.values())}
    for worker in workers:
        worker.terminate()
    return workers


def _leave_children(but: set[object]) -> None:
    """Let non-daemon children outlive us, as they do on stock.

    They get the patience first, since the signal may have reached them too.
    """
    if (module := sys.modules.get("multiprocessing.process")) is not None:
        end = time.monotonic() + get_patience()
        for child in module.active_children():
            if not child.daemon and child not in but:
                child.join(min(max(end - time.monotonic(), 0), 1e6))
                module._children.discard(child)


def _stop_threads() -> None:
    told: set[threading.Thread] = set()
    while threads := [
        thread for thread in threading.enumerate()
        if not thread.daemon and thread.is_alive()
        and thread is not threading.current_thread()
    ]:
        for thread in threads:
            assert thread.ident is not None
            terminate_thread(thread.ident, thread in told)
        told.update(threads)
        threads[0].join(_WAKE_INTERVAL)
