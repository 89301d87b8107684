"""What a task that is suspended in cleanup is waiting for."""

__all__ = ()

import asyncio
import collections
import itertools
import math
from _epilogue import chain_frames, creation_stamp, judge_chain
from asyncio.exceptions import CancelledError
from asyncio.log import logger

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    Task = Any  # Either implementation, with its private attributes.

# The most tasks that are looked at to tell whether a wait is for real work.
_MOST_TASKS = 16

# See judge_chain().
Wait = collections.namedtuple(
    "Wait", "seconds depth is_blocked is_for_work may_time_out is_handling")


def is_task(obj: object) -> bool:
    return hasattr(type(obj), "_held_cancel")


def closes_generator(task: "Task") -> bool:
    """Is the aclose() of an asynchronous generator all that task runs?"""
    return type(task.get_coro()).__name__ == "async_generator_athrow"


def _local(task: "Task", function: str, name: str) -> "Any":
    """If task is suspended in that function of asyncio's, return its local."""
    for frame in chain_frames(task.get_coro())[-1:]:
        if (frame.f_globals is vars(asyncio.tasks)
                and frame.f_code.co_name == function):
            return frame.f_locals.get(name)
    return None


def wait_since(task: "Task", stamp: int, timer: float = -1) -> Wait:
    """Judge the cleanup that the suspended task has begun since stamp."""
    return Wait(*judge_chain(task.get_coro(), stamp, timer, CancelledError))


def end_of_sleep(task: "Task", wait: Wait) -> float:
    """Return when the sleep() that task is in is sure to end, or -inf."""
    timer = _local(task, "sleep", "h")
    if not hasattr(timer, "when") or task._fut_waiter is None:
        return -math.inf
    if wait.may_time_out:
        # The "with" is no timeout if this is the cleanup's first timer.
        stamp = hasattr(timer, "get_context") and creation_stamp(
            timer.get_context(), task.get_context())
        if not stamp or wait_since(task, stamp - 1).depth < wait.depth:
            return -math.inf
    return -math.inf if task._fut_waiter.done() else float(timer.when())


def _managers_tasks(task: "Task") -> "Iterable[Task]":
    """A task group of any make keeps its tasks in a collection."""
    frames = chain_frames(task.get_coro())[-2:]  # It may wait on an Event.
    manager = next((frame.f_locals.get("self") for frame in frames
                    if frame.f_code.co_name == "__aexit__"), None)
    for value in getattr(manager, "__dict__", {}).values():
        if type(value) in (set, list, dict):
            yield from itertools.islice(value, _MOST_TASKS)


def awaits_older_task(task: "Task") -> bool:
    """Does task await one that it neither cancelled nor made in cleanup?"""
    waiter = task._fut_waiter
    others = ([waiter] if is_task(waiter)
              else getattr(waiter, "_children", None)  # Those of gather().
              or _local(task, "_wait", "fs") or _managers_tasks(task))
    for other in itertools.islice(filter(is_task, others), _MOST_TASKS):
        if not (other is task or other.done() or other.cancelling()):
            stamp = creation_stamp(other.get_context(), task.get_context())
            if wait_since(task, stamp).seconds:
                return True
    return False


def report_overdue(task: "Task") -> None:
    places = [f'  File "{frame.f_code.co_filename}", line {frame.f_lineno}, '
              f"in {frame.f_code.co_name}"
              for frame in chain_frames(task.get_coro())]
    logger.warning("The grace has run out, so %s is cancelled in its cleanup "
                   "(most recent call last):\n%s",
                   task.get_name(), "\n".join(places))
