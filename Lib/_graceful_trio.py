"""On SIGTERM, have trio.run() cancel its main task and let it unwind.

Trio has no hook for this, so it reads a few of Trio's private names.  Where
one has gone, Terminated is simply raised where the thread is.  "make storm-
programs" tries it on the real package.
"""

import _graceful
import sys
from _epilogue import Terminated, cleanup_depth, tell_thread, withdraw

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any


def _is_in(frame: "FrameType", module: str, name: str) -> bool:
    return (frame.f_code.co_name == name
            and frame.f_globals.get("__name__") == module)


def _tell_workers() -> None:
    """Tell the threads that cancelled tasks wait for in to_thread."""
    frame: FrameType | None
    for ident, frame in sys._current_frames().items():
        while frame and not _is_in(frame, "trio._threads", "worker_fn"):
            frame = frame.f_back
        task = frame and frame.f_locals.get("task_register", [None])[0]
        status = getattr(task, "_cancel_status", None)
        if getattr(status, "effectively_cancelled", False):
            tell_thread(ident, True)


class _Stop:
    """An instrument that makes the run end in Terminated."""

    def __init__(self, runner: "Any") -> None:
        core = sys.modules["trio._core._run"]
        self._runner = runner
        self._scope = runner.main_task.parent_nursery.cancel_scope
        self._error = core.Error
        self._expected = (core.Cancelled, Terminated)

    def _cancel(self) -> None:
        withdraw()
        self._scope.cancel()
        _tell_workers()

    def after_run(self) -> None:
        withdraw()
        error = getattr(self._runner.main_task_outcome, "error", None)
        if isinstance(error, BaseExceptionGroup):
            error = error.split(self._expected)[1]
        if error is None or isinstance(error, self._expected):
            error = Terminated()
        self._runner.main_task_outcome = self._error(error)


def _divert(frames: "list[FrameType]") -> bool:
    run = next((frame for frame in frames
                if _is_in(frame, "trio._core._run", "run")), None)
    if run is None or cleanup_depth(run):
        return False
    runner = run.f_locals["runner"]
    stop = _Stop(runner)
    runner.entry_queue.run_sync_soon(stop._cancel)
    runner.instruments.add_instrument(stop)
    return True


_graceful.schedulers.append(_divert)
