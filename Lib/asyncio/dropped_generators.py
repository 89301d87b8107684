"""Let the asynchronous generators that a program dropped finish closing.

The loop closes each in a task of its own.  One that was iterating over another
drops that in turn, after the loop's shutdown has looked for the last time.
"""

__all__ = ()

from _epilogue import get_grace, may_hold
from asyncio import held_waits, tasks
from asyncio.held_cancel import force

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio import AbstractEventLoop


async def close_all(loop: "AbstractEventLoop") -> None:
    end = loop.time() + get_grace()
    while loop.time() < end:
        await tasks.sleep(0)  # The finalizer's callback makes the task.
        closing = [task for task in tasks.all_tasks(loop)
                   if held_waits.closes_generator(task)]
        if not closing:
            break
        for task in closing:
            task.cancel()  # It is held, so this only bounds the wait.
        await tasks.wait(closing, timeout=min(end - loop.time(), 1e6))
        for task in closing:
            if not task.done():
                held_waits.report_overdue(task)
                force(task)


def finish(loop: "AbstractEventLoop") -> None:
    if may_hold():
        loop.run_until_complete(close_all(loop))
