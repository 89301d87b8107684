"""Stop the command once, and see what that has left."""

import argparse
import contextlib
import dataclasses
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from stopcheck import CannotTry, processes
from stopcheck.watching import Watched

# How long a process that was not signalled has to notice that it is alone.
_LINGER = 1.0
# How long after the grace a process that is still running is killed.
_MARGIN = 2.0


@dataclasses.dataclass
class Outcome:
    instant: float  # Seconds from being ready to the signal, or to its end.
    is_stopped: bool = False  # It had not ended by then.
    was_graceful: bool = False  # Epilogue ran some of it, in graceful mode.
    seconds: float = 0
    status: str = ""
    forced_at: str | None = None
    processes: list[str] = dataclasses.field(default_factory=list)
    files: list[str] = dataclasses.field(default_factory=list)
    failed_check: str | None = None


def _status(code: int) -> str:
    with contextlib.suppress(ValueError):
        return signal.Signals(-code).name
    return str(code)


def _shell(command: str, environment: dict[str, str],
           seconds: float) -> tuple[Watched, str | None]:
    """Run a shell command, and return why it failed if it did."""
    shell = Watched(["/bin/sh", "-c", command], environment)
    assert shell.process.stdin is not None
    shell.process.stdin.close()
    if not shell.wait(shell.has_ended, seconds):
        return shell, f"it had not ended after {seconds:g} s"
    shell.drain()
    code = shell.process.returncode
    return shell, code and f"status {code}: {shell.last_words()}" or None


def _await_ready(command: Watched, options: argparse.Namespace) -> None:
    command.wait(lambda: command.is_ready or command.has_ended(),
                 options.timeout)
    if command.has_ended():
        command.drain()
    if not command.is_ready:
        why = (f"it ended with status {_status(command.process.returncode)}"
               if command.has_ended() else f"{options.timeout:g} s went by")
        raise CannotTry(f"the command was never ready: {why} before it "
                        f"printed {options.ready!r} ({command.last_words()})")


def _stop(command: Watched, options: argparse.Namespace, others: set[int],
          outcome: Outcome) -> None:
    def rest() -> list[processes.Process]:
        return processes.running(pid, others)

    def has_stopped() -> bool:
        # A shell that dies at once may have a child that is still unwinding.
        return command.has_ended() and not (options.group and any(
            process.group == pid and not process.ignored >> signum - 1 & 1
            for process in rest()))

    pid, signum = command.process.pid, options.signal
    start = time.monotonic()
    (os.killpg if options.group else os.kill)(pid, signum)
    command.wait(has_stopped, options.grace + _MARGIN)
    outcome.seconds = time.monotonic() - start
    if command.has_ended():
        outcome.status = _status(command.process.returncode)
        command.wait(lambda: not rest(), _LINGER)
    else:
        outcome.status = "hung"
        outcome.forced_at = "it never ended"
    outcome.processes = sorted(process.name for process in rest()
                               if process.pid != pid)


@contextlib.contextmanager
def _closing_all() -> Iterator[list[Watched]]:
    commands: list[Watched] = []
    try:
        yield commands
    finally:
        processes.kill(commands[-1].process.pid if commands else -1)
        for command in commands:
            command.close()


def run(options: argparse.Namespace, is_graceful: bool,
        instant: float) -> Outcome:
    with (tempfile.TemporaryDirectory(prefix="stopcheck-",
                                      ignore_cleanup_errors=True) as scratch,
          _closing_all() as commands):
        folder, witness = Path(scratch, "tmp"), Path(scratch, "witness")
        folder.mkdir()
        plain = {name: value for name, value in os.environ.items() if name
                 not in ("PYTHON_GRACEFUL", "PYTHON_SAFE_INTERRUPTS")}
        plain["TMPDIR"] = str(folder)
        if options.setup:
            shell, failure = _shell(options.setup, plain, options.timeout)
            commands.append(shell)
            if failure:
                raise CannotTry(f"--setup failed: {failure}")
        others = {process.pid for process in processes.running()}
        files = set(folder.rglob("*"))
        environment = plain | {"STOPCHECK_WITNESS": str(witness)}
        if is_graceful:
            environment["PYTHON_GRACEFUL"] = "1"
        if options.ready:  # Or else print() would keep the text in a buffer.
            environment["PYTHONUNBUFFERED"] = "1"
        commands.append(command := Watched(options.command, environment,
                                           options.ready))
        _await_ready(command, options)
        start = time.monotonic()
        if command.wait(command.has_ended, instant):
            command.drain()
            return Outcome(time.monotonic() - start, False, witness.exists(),
                           status=f"{_status(command.process.returncode)} "
                                  f"({command.last_words()})")
        outcome = Outcome(instant, is_stopped=True)
        plain["STOPCHECK_SIGNALLED"] = str(time.time())
        _stop(command, options, others, outcome)
        processes.kill(command.process.pid, others)
        command.drain()
        outcome.was_graceful = witness.exists()
        outcome.forced_at = command.stuck_at() or outcome.forced_at
        outcome.files = sorted(str(path.relative_to(folder))
                               for path in set(folder.rglob("*")) - files)
        if options.check:
            shell, outcome.failed_check = _shell(options.check, plain,
                                                 options.timeout)
            commands.append(shell)
        return outcome
