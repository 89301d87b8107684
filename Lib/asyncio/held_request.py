"""One request to cancel a task, and until when cleanup may hold it.

As an interrupt does, a request *arrives*, is *held* by cleanup that is younger
than its source, and is *delivered* where that cleanup ends.

              the task is suspended           the cleanup ends
    ARRIVED ------- in cleanup -----> HELD ---------------------> delivered
       |                              ^  |                            ^
       | anywhere else                |  +--> DEFERRED ---------------+
       v                              |  |       | at the next await  |
    delivered                         +--|-------+                    |
                   suspended in cleanup  |       |                    |
                                         +--> RIDING -----------------+
                                            when that error is handled

DEFERRED is for a request that its scope takes back: asyncio.timeout()'s, and
one that is repeated on every turn of the loop.  RIDING is for one whose
cleanup was left by another stop, with which a library might swallow it.
"""

__all__ = ()

import collections
import enum
import math
import sys
import threading
import weakref
from _epilogue import get_grace, get_patience, request_source, tick
from asyncio import held_waits
from asyncio.exceptions import CancelledError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio.held_waits import Task


class State(enum.Enum):
    ARRIVED = enum.auto()
    HELD = enum.auto()
    DEFERRED = enum.auto()
    RIDING = enum.auto()


# See request_source().
Source = collections.namedtuple("Source", "stamp origin generation timer")
# When a task last got a CancelledError, from where, and what that request left
# of the patience.
_Delivery = collections.namedtuple("_Delivery", "tick source patience")
_NEVER = _Delivery(0, Source(-1, -1, 0, -1.0), math.inf)
_deliveries: "weakref.WeakKeyDictionary[Task, _Delivery]"
_deliveries = weakref.WeakKeyDictionary()


class _Passing(threading.local):
    """What a call of cancel() that is under way cannot say for itself."""

    request: "Request | None" = None  # One that a task is passing on...
    waiter: object = None  # ...to this task, which it awaits.
    timeouts: "tuple[Task, int] | None" = None  # A timeout's task and stamp.


passing = _Passing()


class Request:
    def __init__(self, task: "Task", message: object, caller: "Task") -> None:
        self.task = task
        self.message = message
        self.state = State.ARRIVED
        self.count = 1  # It stands for this many calls of cancel()...
        self.is_hidden = False  # ...which task.cancelling() leaves out.
        self.source = Source(*request_source(task.get_context(),
                                             caller is task))
        self.scope = ""  # "timeout" or "insistent", if that takes it back.
        self.parent: Request | None = None  # The one that it was passed on as.
        self.arrival: float = task.get_loop().time()
        # When it gets through whatever holds it, when the patience runs out
        # after a repeat, and when it does in a wait for the program's work.
        self.latest = self.repeat_end = self.work_end = math.inf
        self._inherit(caller)

    def _inherit(self, caller: "Task") -> None:
        timer = self.source.timer
        if caller is not None:  # A task that passes a deadline on to others.
            is_cancelling = isinstance(sys.exception(), CancelledError)
            timer = (_deliveries.get(caller, _NEVER) if is_cancelling
                     else _NEVER).source.timer
        if passing.timeouts and passing.timeouts[0] is self.task:
            self.scope, timer = "timeout", max(timer, 0)
            self.source = self.source._replace(stamp=passing.timeouts[1])
        if (passed := passing.request) is not None:
            if passing.waiter is self.task:
                self.parent, self.scope = passed, passed.scope
                passing.request = passing.waiter = None
            if passed.state is not State.ARRIVED or self.parent:
                self.latest, timer = passed.latest, passed.source.timer
        self.source = self.source._replace(timer=timer)

    def absorb(self, repeat: "Request") -> bool:
        """Take repeat as one more of this request, if it is that."""
        if (not self.source.origin or self.is_hidden
                or (self.source[:2], self.parent and self.parent.task)
                != (repeat.source[:2], repeat.parent and repeat.parent.task)):
            return False
        self.count += 1
        if repeat.source.generation > self.source.generation:
            self.scope = "insistent"
        if repeat.message is not None:
            self.message = repeat.message
        self.latest = min(self.latest, repeat.latest)
        if self.state is State.RIDING:
            self.state = State.HELD
        return True

    @property
    def last_delivery(self) -> _Delivery:
        return _deliveries.get(self.task, _NEVER)

    def judge(self, now: float) -> "tuple[float, held_waits.Wait]":
        """Return until when the suspended task holds this, repeats aside."""
        wait = held_waits.wait_since(self.task, self.source.stamp,
                                     self.source.timer)
        if self.state is State.RIDING and wait.is_handling:
            # On stock that error would have been this request's.
            self.repeat_end = math.inf
            return min(self.arrival + get_grace(), self.latest), wait
        if self.state is State.ARRIVED and wait.is_handling:
            last, patience = self.last_delivery, get_patience()
            if last.source[:2] == self.source[:2]:
                patience = min(patience, last.patience)
            self.repeat_end = self.arrival + patience
        if not wait.seconds:
            return -math.inf, wait
        is_work = not wait.is_blocked and (
            wait.is_for_work or held_waits.awaits_older_task(self.task))
        self.work_end = (min(self.work_end, now + get_patience()) if is_work
                         else math.inf)
        return (min(self.arrival + wait.seconds, self.work_end, self.latest),
                wait)

    def note_delivery(self) -> None:
        """Prepare for the task to cancel what it awaits, or itself."""
        left = max(self.repeat_end - self.task.get_loop().time(), 0)
        _deliveries[self.task] = _Delivery(tick(), self.source, left)
        waiter = self.task._fut_waiter
        if held_waits.is_task(waiter) and not waiter.done():
            passing.request, passing.waiter = self, waiter

    def deliver(self) -> None:
        outer = passing.request, passing.waiter
        passing.request, passing.waiter = self, None
        try:
            self.note_delivery()
            self.task._deliver_cancel(self.message)
        finally:
            passing.request, passing.waiter = outer
