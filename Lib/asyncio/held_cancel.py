"""Hold a task's cancellation while the task is in cleanup.

Both the C and the Python Task use this.  A request is held by the cleanup that
does not enclose its source (see Python/cancel_origin.c).  It is judged again
after each step of the task, and delivered at the first await that nothing
holds.  While the task runs, it is raised sooner at three kinds of edge: in the
next "with" that awaits, which may be a shield; at the second end of the same
cleanup, in a loop; and behind a CancelledError that nobody else stands for.
"""

__all__ = ()

import asyncio
import contextvars
import math
from _epilogue import get_patience, watch_task
from _epilogue import may_hold as may_hold
from asyncio import events
from asyncio.exceptions import CancelledError
from asyncio.held_request import Request, is_cancelling

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio.held_request import Task


def _current_task() -> "Task":
    loop = events._get_running_loop()
    return loop and asyncio.current_task(loop)


class _Held:
    """The requests that a task is holding: the value of task._held_cancel."""

    def __init__(self, task: "Task") -> None:
        self.task = task
        self.requests: list[Request] = []
        self.timer: events.Handle | None = None
        self.wake_time = math.inf
        self.outer_watchers: list[object] = []  # One while a step is watched.
        self.withdrawn: Request | None = None  # In this step.
        task._held_cancel = self

    def remove(self, request: Request) -> None:
        self.requests.remove(request)
        self.task._num_cancels_requested += request.is_hidden * request.count
        request.is_hidden = False

    def delivered(self) -> int:
        """Count the requests that the task has got, and not uncancelled."""
        held = sum(r.count for r in self.requests if not r.is_hidden)
        return int(self.task.cancelling()) - held

    def take(self, due: list[Request]) -> Request:
        """Remove the deepest of due.  A library may swallow only its own."""
        chosen = max(due, key=lambda r: (r.stamp, not r.is_insistent,
                                         r.message is not None, r.arrival))
        for request in due:
            request.rides = True
            if request.stamp == chosen.stamp and request in self.requests:
                self.remove(request)
        return chosen

    def review(self, new: Request | None = None) -> Request | None:
        """Judge the suspended task's requests, and take one that is due."""
        now = self.task.get_loop().time()
        ends = {request: request.judge() for request in self.requests}
        peers = [r for r in ends if new and r.depth == new.depth]
        if sum(request.count for request in peers) > 1:
            for request in peers:
                request.repeated = min(request.repeated, now + get_patience())
        # A source that has stopped insisting may have met a shield.
        if new or not any(request.is_insistent for request in ends):
            ends = {r: min(end, r.repeated) for r, end in ends.items()}
        for request, end in ends.items():
            request.is_held |= end > now
            if -math.inf < end <= now:
                request.latest = end  # Nor may a task that it awaits hold it.
        due = [request for request, end in ends.items() if end <= now]
        chosen = self.take(due) if due else None
        self.wake_at(min((end for end in ends.values() if end > now),
                         default=math.inf), directly=new is None)
        return chosen

    def wake_at(self, time: float, directly: bool = True) -> None:
        if time < self.wake_time or not self.requests:
            if self.timer is not None:
                self.timer.cancel()
            self.timer, self.wake_time = None, time
            loop, context = self.task.get_loop(), contextvars.Context()
            if self.requests:  # A signal's handler must not touch the timers.
                self.timer = (
                    loop.call_at(time, self.wake, context=context) if directly
                    else loop.call_soon(self.wake, context=context))
        if not self.requests and not self.outer_watchers:
            self.task._held_cancel = None

    def wake(self) -> None:
        self.wake_time = math.inf
        if request := self.review():
            request.deliver()

    def watch(self, everything: bool = False) -> object:
        bound = [r for r in self.requests if everything or not r.is_free]
        stamps = tuple(sorted({r.stamp for r in bound or self.requests}))
        return watch_task((self.task.get_coro(), self.task.get_context(),
                           stamps, not bound, self.at_edge))

    def at_edge(self, kind: str, stamp: int,
                site: object) -> CancelledError | None:
        due = []
        for request in [r for r in self.requests if r.stamp >= stamp]:
            if kind == "setup":
                is_due = not (request.rides and is_cancelling())
            elif kind == "unwind" and is_cancelling():
                is_due, request.rides = self.delivered() <= 0, True
            else:
                is_due = not request.is_free and site in request.sites
                request.sites.add(None if request.is_free else site)
            request.is_free = True
            due += [request] * is_due
        chosen = self.take(due) if due else None
        self.watch()
        if chosen is None:
            return None
        chosen.note_delivery()
        message = chosen.message
        return CancelledError() if message is None else CancelledError(message)

    # The task calls the rest.

    def step_started(self) -> None:
        for request in self.requests:
            request.is_free = False
        self.outer_watchers.append(self.watch())

    def task_returned(self) -> None:
        # The result stands if the request was only passed on to this task.
        if direct := [r for r in self.requests if r.parent is None]:
            self.take(direct).deliver()

    def step_ended(self) -> None:
        if self.outer_watchers:
            watch_task(self.outer_watchers.pop())
        self.withdrawn = None
        for request in self.requests[:] if self.task.done() else ():
            self.remove(request)
            if request.parent is not None and not self.task.cancelled():
                _hand_back(request.parent, request.count)
        if chosen := self.review():
            chosen.deliver()

    def uncancelling(self) -> None:
        """Work out which request the call of uncancel() answers."""
        is_inside = _current_task() is self.task
        if not self.requests:
            return
        request = max(self.requests, key=lambda r: (
            is_inside and r.stamp, r.is_insistent, r.arrival))
        is_own = is_inside and request.stamp and (
            request.is_newer_than_delivery() or not is_cancelling())
        if is_own or self.delivered() <= 0:
            request.count -= 1
            self.task._num_cancels_requested += request.is_hidden
            if not request.count:
                self.remove(request)
                self.withdrawn = request if is_inside and not is_own else None
        if self.outer_watchers:
            # A scope in the cleanup must not take those outside it for cause
            # to let its CancelledError go.
            for request in self.requests:
                if is_inside and not request.is_free and not request.is_hidden:
                    request.is_hidden = True
                    self.task._num_cancels_requested -= request.count
            self.watch(everything=True)


def _hand_back(request: Request, count: int) -> None:
    held = request.task._held_cancel or _Held(request.task)
    request.count = min(count, held.delivered())
    request.rides = False
    held.requests += [request] * (request.count > 0)


def hold(task: "Task", message: object) -> bool:
    """Take over a call of task.cancel(), or return False to leave it be."""
    if task.get_loop().is_closed():
        return False
    caller = _current_task()
    request = Request(task, message, caller)
    held = task._held_cancel or _Held(task)
    if caller is task and held.withdrawn is not None:
        # uncancel() and then cancel(), as TaskGroup does, changes nothing.
        request, held.withdrawn = held.withdrawn, None
        request.count = 1
    same = next((r for r in held.requests if r.absorb(request)), None)
    if same is None:
        held.requests.append(request)
    # Where a running task will be suspended is not known until its step ends.
    if caller is task or getattr(task.get_coro(), "cr_running", False):
        return True
    chosen = held.review(same or request)
    if chosen is request and not request.is_held:
        request.note_delivery()
        return False  # So a long chain of tasks costs no Python frames.
    if chosen is not None:
        chosen.deliver()
    return True


def force(task: "Task") -> None:
    """Let through the requests that task is holding."""
    if held := getattr(task, "_held_cancel", None):
        for request in held.requests:
            request.latest = task.get_loop().time()
        held.wake()
