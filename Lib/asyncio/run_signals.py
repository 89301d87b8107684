"""What asyncio.run() does about Ctrl-C when a mode is on."""

__all__ = ()

import os
import sys
from _epilogue import force_interrupt as force_interrupt
from _epilogue import interruptible as interruptible
from _epilogue import is_echo as is_echo
from asyncio.held_cancel import force
from contextlib import AbstractContextManager, nullcontext

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio import Task
    from collections.abc import Iterable

_NOTICE_DELAY = 0.5
_NOTICE = b"\nCleanup is running; press Ctrl-C again to force it to stop.\n"


def announce_cleanup(task: "Task[object]") -> None:
    """Tell the terminal if task, which Ctrl-C cancelled, is slow to finish."""
    def announce() -> None:
        if not task.done():
            os.write(2, _NOTICE)

    if sys.get_safe_interrupts() and os.isatty(2):
        loop = task.get_loop()
        loop.call_soon(loop.call_later, _NOTICE_DELAY, announce)


def shutdown(presses: int) -> AbstractContextManager[object]:
    """Return the context to shut down in after so many presses of Ctrl-C.

    Shutdown is itself cleanup, but the next press must not count as the first.
    """
    return interruptible() if presses else nullcontext()


def force_cancels(tasks: "Iterable[Task[object]]") -> None:
    """Let through the requests that tasks hold, after a second press."""
    for task in tasks:
        force(task)
