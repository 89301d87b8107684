"""The library's side of termination: inner work stops first.

Whatever owns workers follows one protocol.  Its _tell_workers() cancels what
is queued, tells what is running, and returns the threads to wait for.  Its
exit passes it to stop() while the process is terminating, and so does its
wait for them if Terminated interrupts that.  Cleanup that asks for a drain
gets it.

Python/graceful_signals.c follows a termination from the signal to the death.
Nothing here imports a module or opens a descriptor once that has begun.
"""

import os
import sys
from _epilogue import (
    Terminated,
    cleanup_depth,
    get_patience,
    set_unwound,
    tell_thread,
    time_to_wait,
)
from _thread import get_ident
from time import monotonic, sleep

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Container, Iterable
    from subprocess import Popen
    from types import FrameType
    from typing import Any, Protocol

    Thread = Any  # With its private attributes.

    class Owner(Protocol):
        def _tell_workers(self) -> Iterable[Thread]: ...

_SIGTERM = 15  # Importing signal would install a handler in a host program.
_INTERVAL = 0.01
# After last call, the shares of the remaining time by which an exit, and then
# the shutdown, give up waiting.  The rest is for atexit.
EXIT_SHARE = 0.3
_SHUTDOWN_SHARE = 0.6

# Each is given the thread's frames, innermost first.  If it runs the thread's
# tasks, it sets about cancelling them and returns True.
schedulers: "list[Callable[[list[FrameType]], bool]]" = []
# Each unwinds the tasks that an event loop was left with.
leftovers: "list[Callable[[], object]]" = []


def check_in() -> None:
    """If stopcheck is running this process, tell it that the mode is on."""
    if path := os.environ.get("STOPCHECK_WITNESS"):
        os.mkdir(path)  # The caller ignores errors.


def divert(frames: "list[FrameType]") -> bool:
    """Return whether a scheduler has been asked to stop this thread."""
    return any(scheduler(frames) for scheduler in schedulers)


class _Summons:
    """A thread that has been told, and has yet to answer."""

    def __init__(self) -> None:
        self.seconds_used = 0.0
        self.last_in_cleanup = self.last_busy = monotonic()


_unanswered: "dict[Thread, _Summons]" = {}
_unreachable: "set[Thread]" = set()
_spared: "dict[Thread, float]" = {}  # Until when.
_last_answer = 0.0


def _remind() -> None:
    """Summon the threads that have not answered, and see how they are."""
    global _last_answer
    frames = sys._current_frames() if _unanswered else {}
    for thread, summons in _unanswered.copy().items():
        frame = frames.get(thread.ident)
        # Waking it would break a call that is protected.
        in_cleanup = frame is not None and cleanup_depth(frame) > 0
        state = thread.is_alive() and tell_thread(thread.ident, not in_cleanup)
        if not state:  # It has ended, or is a greenlet.
            _unreachable.add(thread)
        if not state or state[0]:
            _unanswered.pop(thread, None)
            _last_answer = monotonic()
        elif in_cleanup:
            summons.last_in_cleanup = monotonic()
        elif state[1] - summons.seconds_used > _INTERVAL:
            summons.seconds_used, summons.last_busy = state[1], monotonic()


def tell(threads: "Iterable[Thread]") -> None:
    """Raise Terminated in threads, or have them stop their own workers."""
    for thread in threads:
        if hasattr(thread, "_tell_workers"):
            thread._tell_workers()
        elif thread.ident != get_ident() and thread.is_alive():
            _unanswered.setdefault(thread, _Summons())
    _remind()


def _is_out_of_reach(thread: "Thread", if_busy: bool) -> bool:
    if summons := _unanswered.get(thread):
        last = max(_last_answer, summons.last_in_cleanup,
                   0 if if_busy else summons.last_busy)
        if monotonic() - last > max(get_patience(), 10 * _INTERVAL):
            _unreachable.add(thread)
    return thread in _unreachable


def _wait(thread: "Thread", share: float, leave_busy: bool = False) -> None:
    while not (thread._handle.is_done() or time_to_wait(share) == 0
               or _is_out_of_reach(thread, leave_busy)):
        if monotonic() > _spared.get(thread, float("inf")):
            del _spared[thread]
            tell([thread])
        thread._handle.join(_INTERVAL)
        if not thread._handle.is_done():
            _remind()


def join(thread: "Thread") -> None:
    """Do what thread.join() does while the process is terminating.

    That is not to wait in vain: for a thread that has been told and cannot be
    reached, or for long after last call.
    """
    try:
        _wait(thread, EXIT_SHARE)
    except Terminated:
        if time_to_wait(EXIT_SHARE) < float("inf"):
            _wait(thread, EXIT_SHARE)  # It has had last call too.
        raise


def _join_all(threads: "Iterable[Thread]") -> None:
    for thread in threads:
        if thread.ident not in (None, get_ident()):
            join(thread)


def stop(owner: "Owner") -> None:
    """Stop the workers of owner, and wait for them to unwind."""
    _join_all(owner._tell_workers())


def stop_all(threads: "list[Thread]") -> None:
    """Stop threads that have no queue of their own."""
    tell(threads)
    _join_all(threads)


def cancel_queued(queue: "Any", taken: "Any" = None) -> None:
    """Cancel the items in a thread pool's queue, and one taken from it."""
    items = [taken]
    try:
        while True:
            items.append(queue.get_nowait())
    except Exception:  # It is empty.
        queue.put(None)  # An idle worker ends when it gets this.
    for item in filter(None, items):
        if not item.future.done() and item.future.cancel():
            item.future.set_running_or_notify_cancel()  # For wait().
        elif not item.future.done():
            item.future.set_exception(Terminated())


def stop_child(child: "Popen[Any]") -> None:
    """Give child the patience, then SIGTERM, and wait for it.

    The signal may have reached it too.  Its output is dropped, so that it does
    not block, and its input stays open, so that it sees no false end of file.
    """
    pipes = [stream.fileno() for stream in (child.stdout, child.stderr)
             if stream is not None and not stream.closed]
    for pipe in pipes:
        os.set_blocking(pipe, False)
    deadline = monotonic() + get_patience()
    while child.poll() is None and time_to_wait(EXIT_SHARE) > 0:
        if monotonic() >= deadline:
            deadline = float("inf")
            child.terminate()
        if not sum(map(_discard, pipes)):
            sleep(_INTERVAL)


def stop_forks(pids: "set[int] | None") -> None:
    """Send SIGTERM to children, wait for them, and take them out of pids."""
    # A second signal would be an order to stop at once.
    if time_to_wait(EXIT_SHARE) == float("inf"):
        for pid in pids or ():
            if not _has_ended(pid):
                os.kill(pid, _SIGTERM)
    while pids and time_to_wait(EXIT_SHARE) > 0:
        sleep(_INTERVAL)
        pids -= {pid for pid in pids if _has_ended(pid)}


def _has_ended(pid: int) -> bool:
    try:
        return os.waitpid(pid, os.WNOHANG)[0] != 0
    except ChildProcessError:
        return True


def _discard(pipe: int) -> int:
    try:
        return len(os.read(pipe, 1 << 16))
    except BlockingIOError:
        return 0


def _other_threads() -> "list[Thread]":
    threading = sys.modules.get("threading")
    return [thread for thread in (threading.enumerate() if threading else ())
            if not thread.daemon and thread.is_alive()
            and thread.ident != get_ident() and thread not in _unreachable
            and thread is not threading.main_thread()]  # type: ignore[union-attr]


def _shut_down(threads: "list[Thread]") -> None:
    tell(threads)
    for thread in threads:
        _wait(thread, _SHUTDOWN_SHARE, leave_busy=True)


def _call_all(callbacks: "list[Callable[[], object]]") -> None:
    while callbacks:
        callbacks.pop()()


def stop_threads(callbacks: "list[Callable[[], object]] | None" = None,
                 modules: "Container[str]" = ()) -> None:
    """Stop the rest of the program, once the main thread has unwound.

    The callbacks are threading's, and were registered by modules.  Such a
    module, as joblib's loky, has its own way to end a thread of its own class,
    and gets the patience for that.
    """
    set_unwound()
    while True:
        try:
            _call_all(leftovers)
            threads = _other_threads()
            own = {thread for thread in threads
                   if type(thread).__module__ in modules
                   and not hasattr(thread, "_tell_workers")}
            _shut_down([thread for thread in threads if thread not in own])
            _call_all(leftovers)
            _spared.update(dict.fromkeys(own, monotonic() + get_patience()))
            _call_all(callbacks or [])
            while time_to_wait(_SHUTDOWN_SHARE) and (rest := _other_threads()):
                _shut_down(rest)
            return
        except Terminated:
            pass  # Last call.  What has been done is not done again.
