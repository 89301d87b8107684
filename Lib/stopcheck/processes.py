"""Find and end what this process has started, however that detaches."""

import contextlib
import os
import signal
import time
from collections.abc import Collection
from stopcheck import CannotTry
from typing import NamedTuple

_PR_SET_CHILD_SUBREAPER = 36
_KILL_SECONDS = 5


class Process(NamedTuple):
    pid: int
    name: str
    is_zombie: bool
    parent: int
    group: int
    session: int
    ignored: int  # A mask of signals, from bit 0.


def adopt_orphans() -> None:
    """Have a daemon that a command starts remain a descendant."""
    if not os.path.exists("/proc/self/stat"):
        raise CannotTry("it needs Linux's /proc, to see what is left running")
    with contextlib.suppress(ImportError):  # Then only its session shows.
        import ctypes
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _read(pid: int) -> Process | None:
    try:
        with open(f"/proc/{pid}/stat", errors="replace") as file:
            head, _, tail = file.read().rpartition(") ")
    except OSError:
        return None
    if not (fields := tail.split()):
        return None
    # Its first thread may have ended while others run.
    is_zombie = fields[0] in "ZX" and int(fields[17]) <= 1
    return Process(pid, head.partition("(")[2], is_zombie, int(fields[1]),
                   int(fields[2]), int(fields[3]), int(fields[30]))


def running(session: int = -1, but: Collection[int] = ()) -> list[Process]:
    """Return what this process has started, less the trees of but.

    Orphans that have ended are waited for, but not the leader of session.
    """
    children: dict[int, list[Process]] = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        if process := _read(int(name)):
            is_ours = process.session == session
            parent = os.getpid() if is_ours else process.parent
            children.setdefault(parent, []).append(process)
    found, parents = [], [os.getpid()]
    while parents:
        for process in children.pop(parents.pop(), ()):
            if process.pid in but:
                continue
            parents.append(process.pid)
            if not process.is_zombie:
                found.append(process)
            elif process.parent == os.getpid() and process.pid != session:
                os.waitpid(process.pid, os.WNOHANG)
    return found


def kill(session: int = -1, but: Collection[int] = ()) -> None:
    """Kill all that running() finds, whatever signal comes meanwhile."""
    mask = signal.pthread_sigmask(
        signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
    try:
        end = time.monotonic() + _KILL_SECONDS
        while (found := running(session, but)) and time.monotonic() < end:
            for process in found:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(process.pid, signal.SIGKILL)
            time.sleep(0.005)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
