"""Hold a task's cancellation while the task is in cleanup.

Both the C and the Python Task use this.  A request (see held_request.py) is
judged when it arrives and after each step of the task.  During a step, the
interpreter reports the edges at which nothing holds it
(Python/cancel_watch.c).
"""

__all__ = ()

import asyncio
import contextvars
import math
import sys
from _epilogue import get_grace, get_patience, request_source, watch_task
from _epilogue import may_hold as may_hold
from asyncio import events, held_waits
from asyncio.exceptions import CancelledError
from asyncio.held_request import Request, State, passing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio.held_waits import Task
    from types import CodeType

    Site = tuple[CodeType, int]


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
        self.deferrals: set[tuple[Request, Site]] = set()  # And where.
        task._held_cancel = self

    def remove(self, request: Request) -> None:
        self.requests.remove(request)
        self.task._num_cancels_requested += request.is_hidden * request.count
        request.is_hidden = False

    def delivered(self) -> int:
        """Count the requests that the task has got, and not uncancelled."""
        held = sum(r.count for r in self.requests if not r.is_hidden)
        return int(self.task.cancelling()) - held

    def take(self, due: list[Request]) -> Request | None:
        """Remove the deepest of due.  A library may swallow only its own."""
        for request in due:
            # As on stock, a handler has had one error for both requests.
            if (request.state is State.RIDING and self.delivered() > 0
                    and request.source.stamp
                    == request.last_delivery.source.stamp):
                self.remove(request)
        due = [request for request in due if request in self.requests]
        chosen = max(due, default=None, key=lambda r: (
            r.source.stamp, r.scope != "insistent", r.message is not None,
            r.arrival))
        for request in due:
            if chosen and request.source.stamp == chosen.source.stamp:
                self.remove(request)
            else:
                request.state = State.RIDING
        return chosen

    # While the task is suspended

    def review(self, new: Request | None = None) -> Request | None:
        """Judge the requests, and take one that is due."""
        now = self.task.get_loop().time()
        verdicts = {request: request.judge(now) for request in self.requests}
        peers = [request for request, (_, wait) in verdicts.items()
                 if new and wait.depth == verdicts[new][1].depth]
        if sum(request.count for request in peers) > 1:
            for request in peers:
                request.repeat_end = min(request.repeat_end,
                                         now + get_patience())
        # A source that has stopped insisting may have met a shield.
        is_insisting = new or all(r.scope != "insistent" for r in verdicts)
        due, wake_time = [], math.inf
        for request, (end, wait) in verdicts.items():
            end = min(end, request.repeat_end) if is_insisting else end
            if end <= now:
                self.expire(request, end)
                due.append(request)
            elif (is_insisting and wait.seconds and not wait.is_blocked
                  and held_waits.end_of_sleep(self.task, wait) > end):
                due.append(request)
            else:
                wake_time = min(wake_time, end)
                if not (request.state is State.RIDING and wait.is_handling):
                    request.state = State.HELD
        chosen = self.take(due)
        self.wake_at(wake_time, directly=new is None)
        return chosen

    def expire(self, request: Request, end: float) -> None:
        if end == request.arrival + get_grace() > request.arrival:
            held_waits.report_overdue(self.task)
        if end > -math.inf:
            request.latest = end  # Nor may a task that it awaits hold it.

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

    # While it runs

    def watch(self) -> object:
        judged = [r for r in self.requests if r.state is not State.ARRIVED]
        bound = [r for r in judged if r.state is not State.DEFERRED]
        stamps = tuple(sorted({r.source.stamp for r in judged}))
        edges = ("all" if any(not r.scope for r in bound)
                 else "marks" if bound else "setups")
        return watch_task((self.task.get_coro(), self.task.get_context(),
                           stamps, edges, CancelledError, self.at_edge))

    def is_due(self, request: Request, kind: str, site: "Site",
               is_stopping: bool) -> bool:
        """Nothing holds request at an edge.  Move it on to its next state."""
        if request.state is State.ARRIVED:
            return False  # The task has cancelled itself.
        error = sys.exception() if kind == "unwind" else None
        if isinstance(error, CancelledError) and self.delivered() <= 0:
            return True  # Nobody else stands for that one.
        if request.state is State.RIDING and is_stopping:
            return False
        if not isinstance(error, Exception | GeneratorExit | None):
            request.state = State.RIDING
            return False
        # A "with" that awaits may be a shield, and a loop whose awaits are all
        # in cleanup has no next await.  wait_for() would drop its coroutine.
        if not request.scope or (kind == "setup"
                                 and site[0].co_name != "wait_for"):
            return True
        if request.state is State.DEFERRED:
            return False
        request.state = State.DEFERRED
        is_again = (request, site) in self.deferrals
        self.deferrals.add((request, site))
        return is_again

    def at_edge(self, kind: str, stamp: int, site: "Site",
                is_stopping: bool) -> CancelledError | None:
        chosen = self.take([
            request for request in self.requests
            if request.source.stamp >= stamp
            and self.is_due(request, kind, site, is_stopping)])
        self.watch()
        if chosen is None:
            return None
        chosen.note_delivery()
        message = chosen.message
        return CancelledError() if message is None else CancelledError(message)

    # The task calls the rest.

    def step_started(self) -> None:
        self.outer_watchers.append(self.watch())

    def task_returned(self) -> None:
        # The result stands if the request was only passed on to this task.
        if chosen := self.take([r for r in self.requests if not r.parent]):
            chosen.deliver()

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
            is_inside and r.source.stamp, r.scope == "insistent", r.arrival))
        is_own = is_inside and request.source.stamp and (
            request.source.stamp > request.last_delivery.tick
            or not isinstance(sys.exception(), CancelledError))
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
                if (is_inside and request.state is State.HELD
                        and not request.is_hidden):
                    request.is_hidden = True
                    self.task._num_cancels_requested -= request.count
            self.watch()


def _hand_back(request: Request, count: int) -> None:
    held = request.task._held_cancel or _Held(request.task)
    request.count = min(count, held.delivered())
    request.state = State.DEFERRED if request.scope else State.HELD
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
    # Where a task will be suspended is not known until its step ends.
    if (caller is task or getattr(task.get_coro(), "cr_running", False)
            or (task._fut_waiter is None and len(held.requests) == 1
                and not same and held_waits.closes_generator(task))):
        return True
    is_new = request.state is State.ARRIVED
    chosen = held.review(same or request)
    if chosen is request and is_new:
        request.note_delivery()
        return False  # So a long chain of tasks costs no Python frames.
    if chosen is not None:
        chosen.deliver()
    return True


def stamp_of(task: "Task") -> int:
    """Return how deep in cleanup task, which is running, is."""
    return request_source(task.get_context(), True)[0]


def time_out(task: "Task", stamp: int) -> None:
    """Cancel task for an asyncio.timeout() that it entered at that stamp."""
    passing.timeouts = task, stamp
    try:
        task.cancel()
    finally:
        passing.timeouts = None


def force(task: "Task") -> None:
    """Let through the requests that task is holding."""
    if held := getattr(task, "_held_cancel", None):
        for request in held.requests:
            request.latest = task.get_loop().time()
        held.wake()
