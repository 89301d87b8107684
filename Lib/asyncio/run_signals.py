"""What asyncio.run() does about Ctrl-C and SIGTERM when a mode is on."""

__all__ = ()

import os
import sys
import threading
from _epilogue import Terminated, swap_termination_handler
from _epilogue import force_interrupt as force_interrupt
from _epilogue import interruptible as interruptible
from asyncio.exceptions import CancelledError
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


class CancelOnTermination:
    """In the block, SIGTERM cancels task; Terminated is raised at its end."""

    def __init__(self, task: "Task[object]") -> None:
        self.task = task
        self.signal: int | None = None
        self.is_main = threading.current_thread() is threading.main_thread()

    def handle(self, signum: int, frame: object) -> None:
        if not self.task.cancel():
            raise Terminated(signum)
        self.signal = signum
        self.task.get_loop().call_soon_threadsafe(lambda: None)  # Wake it.

    def __enter__(self) -> None:
        if self.is_main:
            self.previous = swap_termination_handler(self.handle)

    def __exit__(self, kind: object, exc: BaseException | None,
                 traceback: object) -> None:
        if self.is_main:
            swap_termination_handler(self.previous)
        if self.signal and (exc is None or isinstance(exc, CancelledError)):
            raise Terminated(self.signal)
