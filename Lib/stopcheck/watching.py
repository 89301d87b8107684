"""Run one command, and read its output in bounded time and memory."""

import os
import re
import select
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from stopcheck import CannotTry

_KEPT = 1 << 16
_INTERVAL = 0.005
_FORCED = re.compile(rb"^SIG(?:TERM|HUP): (?:last call|the grace has|the "
                     rb"signal was sent)|The grace has run out, so", re.M)
_FRAME = re.compile(r'^  File "(.*)", line (\d+),? in (.*)', re.M)
_LIBRARY = os.path.dirname(os.__file__) + os.sep


def _default_signals() -> None:
    # A job in the background inherits "ignore" for some.
    for signum in signal.valid_signals():
        if signal.getsignal(signum) == signal.SIG_IGN:
            signal.signal(signum, signal.SIG_DFL)


class Watched:
    """A command in a session of its own.  The caller has to end it."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str],
                 ready: str = "") -> None:
        self._ready = os.fsencode(ready)
        self.is_ready = not ready
        self._tail = b""
        self._report = b""  # What it wrote when it was forced.
        try:
            self.process = subprocess.Popen(
                command, env=environment, start_new_session=True,
                preexec_fn=_default_signals, stdin=subprocess.PIPE,
                stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        except OSError as error:
            raise CannotTry(f"cannot run {command[0]!r}: "
                            f"{error.strerror}") from None
        assert self.process.stdout is not None
        self._pipes = [self.process.stdout.fileno()]

    def has_ended(self) -> bool:
        return self.process.poll() is not None

    def _read(self, seconds: float) -> bool:
        if not select.select(self._pipes, [], [], seconds)[0]:
            return False
        if not (data := os.read(self._pipes[0], _KEPT)):
            self._pipes = []
        recent = self._tail[-len(self._ready) - 80:] + data
        self._tail = (self._tail + data)[-_KEPT:]
        self.is_ready = self.is_ready or self._ready in recent
        if self._report:
            self._report += data[:_KEPT - len(self._report)]
        elif b"SIG" in recent or b"The grace" in recent:
            found = _FORCED.search(recent)
            self._report = recent[found.start():][:_KEPT] if found else b""
        return True

    def wait(self, is_done: Callable[[], object], seconds: float) -> bool:
        """Read until is_done(), or return False after so many seconds."""
        end = time.monotonic() + seconds
        while not is_done():
            if (left := end - time.monotonic()) <= 0:
                return False
            self._read(min(left, _INTERVAL))
        return True

    def drain(self) -> None:
        self.wait(lambda: not self._read(0), 0.1)

    def close(self) -> None:
        self.drain()
        self.process.poll()
        for stream in self.process.stdin, self.process.stdout:
            assert stream is not None
            stream.close()

    def last_words(self) -> str:
        lines = self._tail.decode(errors="replace").strip().splitlines()
        return lines[-1][-200:] if lines else "it printed nothing"

    def stuck_at(self) -> str | None:
        """Return where a forced stop found it, or None if there was none."""
        if not self._report:
            return None
        report = self._report.decode(errors="replace")
        others, _, current = report.partition("Current thread")
        frames = _FRAME.findall(current) + _FRAME.findall(others)
        if report.startswith("The grace"):  # asyncio's has the innermost last.
            frames.reverse()
        own = [frame for frame in frames if "site-packages" in frame[0]
               or not frame[0].startswith((_LIBRARY, "<frozen"))]
        for file, line, function in own or frames:
            return f"{os.path.basename(file)}:{line} in {function}"
        return "outside Python"
