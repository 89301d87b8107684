"""One request to cancel a task, and until when cleanup may hold it."""

__all__ = ()

import itertools
import math
import sys
import threading
import weakref
from _epilogue import (
    chain_frames,
    creation_stamp,
    get_grace,
    get_patience,
    judge_chain,
    request_source,
    tick,
)
from asyncio import futures
from asyncio.exceptions import CancelledError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

    Task = Any  # Either implementation, with its private attributes.

# The most tasks that are looked at to tell whether a wait is for real work.
_SAMPLE = 16


class _Passing(threading.local):
    """A request that one task is passing on to what it awaits."""

    request: "Request | None" = None
    waiter: object = None


_passing = _Passing()
# When each task last got a CancelledError, and from how long a timer.
_last_delivery: "weakref.WeakKeyDictionary[Task, tuple[int, float]]"
_last_delivery = weakref.WeakKeyDictionary()


def is_task(obj: object) -> bool:
    return hasattr(type(obj), "_held_cancel")


def is_cancelling() -> bool:
    """Is the caller handling a CancelledError?"""
    return isinstance(sys.exception(), CancelledError)


def _awaited_tasks(task: "Task", frame: "FrameType") -> "list[Task]":
    """Return some of the tasks that task, which awaits in frame, waits for."""
    waiter = task._fut_waiter
    groups = [[waiter], getattr(waiter, "_children", ())]
    # Task groups of every make keep their tasks in a collection.
    names = frame.f_locals
    owner = getattr(names.get("self"), "__dict__", {})
    groups += [value for value in [*names.values(), *owner.values()]
               if type(value) in (set, frozenset, list, tuple, dict)]
    return [other for group in groups
            for other in itertools.islice(group, _SAMPLE)
            if is_task(other) and other is not task]


def _is_real_work(other: "Task", task: "Task") -> bool:
    """Is other a task that task has neither cancelled nor made in cleanup?"""
    if other.done() or other.cancelling():
        return False
    stamp = creation_stamp(other.get_context(), task.get_context())
    return judge_chain(task.get_coro(), stamp, -1, CancelledError)[0] > 0


class Request:
    def __init__(self, task: "Task", message: object, caller: "Task") -> None:
        self.task = task
        self.message = message
        self.stamp, self.origin, self.generation, self.timer = request_source(
            task.get_context(), caller is task)
        if caller is not None:  # A task that passes a deadline on to others.
            self.timer = (_last_delivery.get(caller, (0, -1.0))[1]
                          if is_cancelling() else -1.0)
        self.arrival: float = task.get_loop().time()
        self.latest = math.inf  # When it gets through whatever holds it.
        self.repeated = math.inf  # When the patience runs out after a repeat.
        self.is_held: bool = False
        self.parent: Request | None = None  # The one that it was passed on as.
        if (passed := _passing.request) is not None:
            if _passing.waiter is task:
                self.parent = passed
                _passing.request = _passing.waiter = None
            if passed.is_held or self.parent:
                self.latest, self.timer = passed.latest, passed.timer
        self.count = 1  # It stands for this many calls of cancel().
        self.depth = 0  # The number of holds when it was last judged.
        self.is_hidden = False  # It does not count in task.cancelling().
        self.is_insistent = False  # Its source asks on every turn of the loop.
        self.is_free = False  # Its cleanup has ended, in this step.
        self.rides = False  # It left its cleanup behind another's error.
        self.sites: set[object] = set()  # Where that cleanup has ended.

    def absorb(self, repeat: "Request") -> bool:
        """Take repeat as one more of this request, if it is that."""
        if (not self.origin or self.is_hidden
                or (self.origin, self.stamp, self.parent and self.parent.task)
                != (repeat.origin, repeat.stamp,
                    repeat.parent and repeat.parent.task)):
            return False
        self.count += 1
        self.is_insistent |= repeat.generation > self.generation
        if repeat.message is not None:
            self.message = repeat.message
        self.latest = min(self.latest, repeat.latest)
        self.rides = False
        return True

    def judge(self) -> float:
        """Return until when the suspended task holds this, repeats aside."""
        seconds, self.depth, is_blocked, is_handling = judge_chain(
            self.task.get_coro(), self.stamp, self.timer, CancelledError)
        if self.rides and is_handling:
            # On stock that error would have been this request's.
            self.repeated = math.inf
            return min(self.arrival + get_grace(), self.latest)
        if not seconds:
            return -math.inf
        if is_handling and not self.is_held:
            self.repeated = self.arrival + get_patience()
        [*_, frame] = chain_frames(self.task.get_coro())
        others = [] if is_blocked else _awaited_tasks(self.task, frame)
        if (others and self.depth == 1 and frame.f_code.co_name == "__aexit__"
                and type(self.task._fut_waiter) is futures.Future):
            return -math.inf  # A group's exit, which is built to be cancelled.
        if any(_is_real_work(other, self.task) for other in others[:_SAMPLE]):
            seconds = min(seconds, get_patience())
        return min(self.arrival + seconds, self.latest)

    def is_newer_than_delivery(self) -> bool:
        return self.stamp > _last_delivery.get(self.task, (0, -1.0))[0]

    def note_delivery(self) -> None:
        """Prepare for the task to cancel what it awaits, or itself."""
        _last_delivery[self.task] = tick(), self.timer
        waiter = self.task._fut_waiter
        if is_task(waiter) and not waiter.done():
            _passing.request, _passing.waiter = self, waiter

    def deliver(self) -> None:
        outer = _passing.request, _passing.waiter
        _passing.request, _passing.waiter = self, None
        try:
            self.note_delivery()
            self.task._deliver_cancel(self.message)
        finally:
            _passing.request, _passing.waiter = outer
