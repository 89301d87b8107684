"""Time programs from one Ctrl-C to their exit, on stock and in each mode.

None of them has slow cleanup.  The exit status is 1 if one hangs, carries on,
or is later than on stock by more than the patience.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time

PATIENCE = 0.5
NOISE = 0.15  # Of starting and stopping processes.
GIVE_UP = 15

PRELUDE = """
import asyncio, contextlib, os, signal, socket, subprocess, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def ready():
    os.write(1, b"<ready>\\n")
silent = socket.create_server(("127.0.0.1", 0))
url = "http://127.0.0.1:%d/" % silent.getsockname()[1]
"""
PROGRAMS = {
    "with urlopen(), unanswered": """
        from urllib.request import urlopen
        ready()
        with urlopen(url): pass""",
    "with requests.get(), unanswered": """
        import requests
        ready()
        with requests.get(url, stream=True): pass""",
    "with httpx.stream(), unanswered": """
        import httpx
        client = httpx.Client(timeout=None)
        ready()
        with client.stream("GET", url): pass""",
    "with open(input())": """
        ready()
        with open(input()): pass""",
    "a prompt in a retry handler": """
        while True:
            try:
                open("absent")
            except OSError:
                ready()
                if input() == "y":
                    continue
                raise""",
    "filelock, taken": """
        import fcntl, filelock
        fcntl.flock(owner := open("lock", "w"), fcntl.LOCK_EX)
        ready()
        with filelock.FileLock("lock"): pass""",
    "flock() in __enter__, taken": """
        import fcntl
        fcntl.flock(owner := open("lock", "w"), fcntl.LOCK_EX)
        @contextlib.contextmanager
        def locked():
            fcntl.flock(file := open("lock"), fcntl.LOCK_EX)
            yield
        ready()
        with locked(): pass""",
    "with Pool(): map()": """
        import multiprocessing
        with multiprocessing.get_context("fork").Pool(2) as pool:
            ready()
            pool.map(time.sleep, [60, 60])""",
    "with ProcessPoolExecutor()": """
        from concurrent.futures import ProcessPoolExecutor
        with ProcessPoolExecutor(1) as executor:
            executor.submit(time.sleep, 60)
            ready()""",
    "with Popen(): the exit waits": """
        with subprocess.Popen(["sleep", "60"]):
            ready()""",
    "a test under pytest-timeout": """
        import pytest, urllib.request
        def test():
            ready()
            with urllib.request.urlopen(url): pass
        open("test_slow.py", "w").write("from __main__ import test")
        sys.exit(pytest.main(["-sq", "--timeout=60", "test_slow.py"]))""",
    "asyncio, a handler that raises": """
        signal.signal(signal.SIGINT, lambda *args: sys.exit(1))
        async def main():
            ready()
            while True:
                try: pass
                finally:
                    time.sleep(0.05)
                    await asyncio.sleep(0)
        asyncio.run(main())""",
    "uvloop, a handler that raises": """
        import uvloop
        signal.signal(signal.SIGINT, lambda *args: sys.exit(1))
        async def main():
            ready()
            async with asyncio.TaskGroup() as group:
                group.create_task(asyncio.sleep(60))
        uvloop.run(main())""",
    "anyio.run(), a task group": """
        import anyio
        async def main():
            async with anyio.create_task_group() as group:
                group.start_soon(anyio.sleep_forever)
                ready()
        anyio.run(main)""",
}


def seconds_to_stop(command: list[str], program: str) -> float:
    """Return inf if the program hangs, or ends as if nothing had happened."""
    with (tempfile.TemporaryDirectory() as directory,
          subprocess.Popen(
              [*command, "-c", PRELUDE + textwrap.dedent(program)],
              cwd=directory, env=os.environ | {"no_proxy": "*"},
              stdin=subprocess.PIPE, stdout=subprocess.PIPE,
              stderr=subprocess.DEVNULL, start_new_session=True) as process):
        assert process.stdout is not None
        try:
            if not any(b"<ready>" in line for line in process.stdout):
                sys.exit(f"error: this did not start:{program}")
            time.sleep(0.4)
            start = time.monotonic()
            os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
            if process.wait(GIVE_UP):
                return time.monotonic() - start
        except subprocess.TimeoutExpired:
            pass
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return float("inf")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stock", metavar="PYTHON", default=sys.executable,
                        help="compare with this (default: the modes off)")
    commands = [[os.path.abspath(parser.parse_args().stock)],
                [sys.executable, "-X", "safe_interrupts"],
                [sys.executable, "-X", "graceful"]]
    print(f"{'Seconds from one Ctrl-C to the exit':38}{'stock':>8}"
          f"{'safe_interrupts':>17}{'graceful':>10}")
    is_harmful = False
    for label, program in PROGRAMS.items():
        stock, safe, graceful = (seconds_to_stop(command, program)
                                 for command in commands)
        is_late = not max(safe, graceful) - stock <= PATIENCE + NOISE
        is_harmful |= is_late
        print(f"{label:38}{stock:8.2f}{safe:17.2f}{graceful:10.2f}"
              + "  late" * is_late, flush=True)
    return is_harmful


if __name__ == "__main__":
    sys.exit(main())
