"""What an event loop does when SIGTERM terminates the process.

Terminated is not raised in the loop's own code.  The loop is sent a callback,
which cancels the task that run_until_complete() was given and raises when
that has ended, or under run_forever() raises at once.  Until the callback
runs the exception is only deferred, so a coroutine that keeps the loop from
turning gets it after the patience.  The tasks that are left unwind when the
loop is closed, or when the main thread has unwound.
"""

__all__ = ()

import _graceful
import contextvars
import functools
import gc
import itertools
import math
import sys
import weakref
from _epilogue import (
    Terminated,
    chain_frames,
    cleanup_depth,
    is_terminating,
    time_to_wait,
    watch_loop,
    withdraw,
)
from asyncio import dropped_generators, events, tasks
from asyncio.exceptions import CancelledError
from asyncio.held_cancel import force

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from types import FrameType
    from typing import Any

    # These may be uvloop's, and their private attributes are read.
    Future = Any
    Loop = Any

_interrupted: "set[Loop]" = set()
_cancelled: "weakref.WeakSet[Future]" = weakref.WeakSet()


def _stack(frame: "FrameType | None") -> "Iterator[FrameType]":
    while frame is not None:
        yield frame
        frame = frame.f_back


def _cancel(future: "Future") -> None:
    """Cancel future, once.  A loop that swallows that gets Terminated."""
    if future in _cancelled:
        return
    _cancelled.add(future)
    is_task = hasattr(future, "get_coro")
    chain = chain_frames(future.get_coro()) if is_task else []
    for frame in itertools.takewhile(lambda f: not f.f_in_cleanup, chain):
        watch_loop(frame)
    future.cancel()


class _Stop:
    """The request to end the run of loop that is under way."""

    def __init__(self, loop: "Loop") -> None:
        self.loop = loop
        self.places = [(id(frame), frame.f_lasti)
                       for frame in _stack(sys._getframe())]

    def callers(self) -> "list[FrameType]":
        """Return the frames that run the loop, if this is the same run."""
        frames = list(itertools.dropwhile(
            lambda frame: frame.f_code.co_name in ("_run", "_run_once"),
            _stack(sys._getframe(2))))
        places = [(id(frame), frame.f_lasti) for frame in frames]
        return frames if places == self.places[-len(places):] else []

    def awaited(self, callers: "list[FrameType]") -> "Future | None":
        for frame in callers:
            if (frame.f_code.co_name == "run_until_complete"
                    and frame.f_locals.get("self") is self.loop
                    and "future" in frame.f_locals):
                return frame.f_locals["future"]
        # A loop that is written in C has no frame, but it has a callback.
        return next((
            task for task in tasks.all_tasks(self.loop)
            for callback, _ in getattr(task, "_callbacks", None) or ()
            if "run_until_complete" in getattr(callback, "__qualname__", "")
        ), None)

    def begin(self) -> None:
        callers = self.callers()
        if not callers or cleanup_depth(callers[0]):
            return  # The exception is on its way, or is held like any other.
        withdraw()
        future = self.awaited(callers)
        if future is None or future.done():
            raise Terminated
        _cancel(future)
        future.add_done_callback(self.end)

    def end(self, future: "Future") -> None:
        callers = self.callers()
        error = None if future.cancelled() else future.exception()
        if callers and isinstance(error, CancelledError | None):
            raise Terminated
        for frame in callers:  # The cleanup's own error is raised instead.
            watch_loop(frame)


def _divert(frames: "list[FrameType]") -> bool:
    loop = events._get_running_loop()
    if loop is None:
        return False
    loop.call_soon_threadsafe(_Stop(loop).begin, context=contextvars.Context())
    _interrupted.add(loop)
    _graceful.leftovers.append(functools.partial(unwind, loop))
    return True


_graceful.schedulers.append(_divert)


def _finish(loop: "Loop", futures: "list[Future]") -> None:
    """Run loop until futures are done, or until shortly after last call."""
    pending = set(futures)

    def count(future: "Future") -> None:
        if future in pending:
            pending.remove(future)
            if not pending:
                loop.stop()

    for future in futures:
        future.add_done_callback(count)
    while pending and (seconds := time_to_wait(_graceful.EXIT_SHARE)):
        timer = loop.call_later(min(seconds, 1e6), loop.stop)
        if seconds < math.inf:
            for future in list(pending):
                future.cancel()
                force(future)
        try:
            loop.run_forever()
        except Terminated:
            pass  # It has ended one task, or is last call.
        finally:
            timer.cancel()
    pending.clear()
    for future in futures:
        error = future.done() and not future.cancelled() and future.exception()
        if error and not isinstance(error, Terminated):
            loop.call_exception_handler({
                "message": "unhandled exception during termination",
                "exception": error, "task": future})


def _default_executor(loop: "Loop") -> "Any":
    # uvloop has no attribute for it.
    return getattr(loop, "_default_executor", None) or next(
        (part for part in gc.get_referents(loop)
         if hasattr(type(part), "_tell_workers")), None)


def unwind(loop: "Loop") -> bool:
    """If termination has interrupted loop, stop all that is left on it."""
    if (loop not in _interrupted or loop.is_running() or loop.is_closed()
            or events._get_running_loop() is not None):
        return False
    _interrupted.remove(loop)
    left = list(tasks.all_tasks(loop))
    for task in left:
        _cancel(task)
    _finish(loop, left)
    for close in (loop.shutdown_asyncgens,
                  functools.partial(dropped_generators.close_all, loop)):
        if time_to_wait(_graceful.EXIT_SHARE):
            _finish(loop, [loop.create_task(close())])
    if hasattr(executor := _default_executor(loop), "_tell_workers"):
        # The loop goes on turning, since their cleanup may need it.
        executor._tell_workers()
        if time_to_wait(_graceful.EXIT_SHARE):
            _finish(loop, [loop.create_task(loop.shutdown_default_executor())])
    return True


def unwind_after(loop: "Loop") -> None:
    """Terminated has cut the shutdown of loop short: stop what is left."""
    _interrupted.add(loop)
    unwind(loop)


def cancel_clients(server: "Any") -> None:
    """Cancel the handlers of a server's clients, and then drop those."""
    for transport in list(server._clients or ()):
        protocol = transport.get_protocol()
        protocol = getattr(protocol, "_app_protocol", protocol)  # Under TLS.
        task = getattr(protocol, "_task", None)
        if task is None or task.done():
            transport.close()
        else:
            _cancel(task)
            task.add_done_callback(lambda _, end=transport: end.close())


def watch_server(server: "Any") -> None:
    """Cancel the clients first, if termination ends serve_forever()."""
    if sys.get_graceful():
        server._serving_forever_fut.add_done_callback(
            lambda _: cancel_clients(server) if is_terminating() else None)
