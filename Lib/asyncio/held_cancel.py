"""Hold a task's cancellation while the task is suspended in cleanup.

This is asyncio's part of safe interrupts; both the C and the Python Task use
it.  A task has a *depth*: the number of finally bodies, exits, re-raising
handlers and uninterruptible() blocks along its chain of awaits.  A request to
cancel has a depth too: that at which the timeout or TaskGroup that made it was
opened, and otherwise 0.  The request is held while the task is deeper.
"""

__all__ = ()

import math
import os
import sys
import threading
from _epilogue import chain_depth, get_grace, interruptible
from asyncio.exceptions import CancelledError
from contextlib import AbstractContextManager, nullcontext

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio.events import TimerHandle
    from collections.abc import Callable
    from typing import Any

    Task = Any  # Either implementation, with its private attributes.

_NOTICE_DELAY = 0.5
_NOTICE = b"\nCleanup is running; press Ctrl-C again to force it to stop.\n"


class _Intent(threading.local):
    """What the caller of Task.cancel() means, which that cannot be told."""

    # These apply to one task...
    task: "Task" = None
    owner: object = None
    depth = 0
    # ...and these also to the tasks that it passes the request on to.
    patient = False  # Never count as the second request, which gets through.
    forced = False  # Get through in any case.


_intent = _Intent()


def _call_with(function: "Callable[[], object]", **intent: object) -> None:
    saved = {name: getattr(_intent, name) for name in intent}
    try:
        vars(_intent).update(intent)
        function()
    finally:
        vars(_intent).update(saved)


class _Request:
    def __init__(self, task: "Task", message: object) -> None:
        is_ours = _intent.task is task
        self.message = message
        self.owner = _intent.owner if is_ours else None
        self.depth = _intent.depth if is_ours else 0
        self.number: int = task.cancelling()
        self.timer: TimerHandle | None = None


class _Held:
    """The requests that a task is holding: the value of task._held_cancel."""

    def __init__(self, task: "Task") -> None:
        self.task = task
        self.requests: list[_Request] = []

    def add(self, request: _Request) -> None:
        self.requests.append(request)
        self.task._held_cancel = self
        if get_grace() < math.inf:
            # This may be a signal handler, which must not touch the timers.
            self.task.get_loop().call_soon(self._start_timer, request)

    def _start_timer(self, request: _Request) -> None:
        if request in self.requests:
            request.timer = self.task.get_loop().call_later(
                get_grace(), self.force, request.depth)

    def take(self, test: "Callable[[_Request], bool]") -> list[_Request]:
        taken = [request for request in self.requests if test(request)]
        for request in taken:
            self.requests.remove(request)
            if request.timer is not None:
                request.timer.cancel()
        if not self.requests and self.task._held_cancel is self:
            self.task._held_cancel = None
        return taken

    def deliver(self, depth: int) -> None:
        """Cancel the task, once, for all the requests made from depth on."""
        taken = self.take(lambda request: request.depth >= depth)
        if taken and not self.task.done():
            self.task._deliver_cancel(_last_message(taken))

    def force(self, depth: int) -> None:
        _call_with(lambda: self.deliver(depth), forced=True, task=None)

    # The task calls the rest.

    def step_ended(self) -> None:
        self.deliver(0 if self.task.done() else _holding_depth(self.task))

    def task_returned(self) -> None:
        self.deliver(0)

    def uncancelled(self) -> None:
        count = self.task.cancelling()
        self.take(lambda request: request.number > count)


def _last_message(requests: list[_Request]) -> object:
    messages = [r.message for r in requests if r.message is not None]
    return messages[-1] if messages else None


def _holding_depth(task: "Task") -> int:
    """Return the depth below which a suspended task holds requests."""
    if not sys.get_safe_interrupts():
        return 0
    depth, floor = chain_depth(task.get_coro())
    return depth if depth > floor else 0


def _held_by(task: "Task") -> _Held | None:
    return getattr(task, "_held_cancel", None)


def hold(task: "Task", message: object) -> bool:
    """Take over a call of task.cancel(), or return False to leave it be."""
    request = _Request(task, message)
    held = _held_by(task) or _Held(task)
    if _intent.forced or get_grace() == 0:
        held.take(lambda other: other.depth >= request.depth)
        return False
    # Where a running task will be suspended is not known until its step ends.
    if not (getattr(task.get_coro(), "cr_running", False)
            or _holding_depth(task) > request.depth):
        return False
    # A timeout within the cleanup does not repeat a request from outside it.
    is_second = any(other.depth >= request.depth for other in held.requests)
    held.add(request)
    if is_second and not _intent.patient:
        held.force(request.depth)
    return True


def cancel_patiently(task: "Task", *, force: bool = False) -> None:
    """Cancel task, but do not push through a request that it is holding."""
    if sys.get_safe_interrupts():
        _call_with(task.cancel, patient=True, forced=force)
    else:
        task.cancel()


def is_holding(task: "Task") -> bool:
    return _held_by(task) is not None


def cancels_delivered(task: "Task") -> int:
    """Return task.cancelling(), less the requests that are being held."""
    held = _held_by(task)
    count: int = task.cancelling()
    return count if held is None else count - len(held.requests)


# For a block that cancels the task that runs it, a timeout or a TaskGroup.

def current_depth(task: "Task") -> int:
    if not sys.get_safe_interrupts() or not hasattr(task, "_held_cancel"):
        return 0
    return chain_depth(task.get_coro())[0]


def cancel_block(task: "Task", block: object, depth: int) -> None:
    """Cancel task on behalf of a block that was opened at depth."""
    if sys.get_safe_interrupts():
        _call_with(task.cancel, task=task, owner=block, depth=depth)
    else:
        task.cancel()


def uncancel_block(task: "Task", block: object, depth: int,
                   exc: BaseException | None = None) -> int:
    """Withdraw the block's request; return how many delivered ones remain.

    exc is the exception that is leaving the block, if one is.
    """
    held = _held_by(task)
    if held is None:
        count: int = task.uncancel()
        return count
    held.take(lambda request: request.owner is block)
    if isinstance(exc, CancelledError):
        # It can stand for the requests that nothing outside the block holds.
        message = _last_message(held.take(lambda r: r.depth >= depth))
        if message is not None and not exc.args:
            exc.args = (message,)
    for request in held.requests:
        request.number = max(request.number - 1, 1)
    task.uncancel()
    return cancels_delivered(task)


# For asyncio.run().

def cancel_for_ctrl_c(task: "Task") -> None:
    """Cancel task, and tell the terminal if it is slow to finish."""
    def announce() -> None:
        if not task.done():
            os.write(2, _NOTICE)

    cancel_patiently(task)
    if sys.get_safe_interrupts() and os.isatty(2):
        loop = task.get_loop()
        loop.call_soon(loop.call_later, _NOTICE_DELAY, announce)


def shutdown(presses: int) -> AbstractContextManager[object]:
    """Return the context to shut down in after so many presses of Ctrl-C.

    Shutdown is itself cleanup, but the next press must not count as the first.
    """
    return interruptible() if presses else nullcontext()
