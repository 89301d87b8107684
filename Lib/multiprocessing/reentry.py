"""Let a signal's handler notify the condition that its own thread waits on.

notify() waits for each sleeper to wake, and the one beneath the handler cannot
until that has returned (python/cpython#85772).  So another thread notifies.
"""

__all__ = ["notifies_beside"]

import sys
import threading

TYPE_CHECKING = False
if TYPE_CHECKING:
    from multiprocessing.synchronize import Condition
    from types import FrameType


def _is_waiting_on(condition: "Condition") -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and not (frame.f_code.co_qualname == "Condition.wait"
                         and frame.f_locals.get("self") is condition):
        frame = frame.f_back
    return frame is not None


def notifies_beside(condition: "Condition", n: int) -> bool:
    """Return whether a thread has been started to call notify(n)."""
    def notify() -> None:
        with condition:
            condition.notify(n)

    if not (sys.get_graceful() and _is_waiting_on(condition)):
        return False
    threading.Thread(target=notify, daemon=False).start()
    return True
