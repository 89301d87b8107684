"""A pyperf suite of "with" statements.  It runs on stock CPython too.

There, the one-argument forms are timed with three arguments, and the rows
that switch safe interrupts on are timed without them.
"""

import asyncio
import contextlib
import decimal
import io
import logging
import queue
import sys
import threading
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import pyperf

IS_FORK = hasattr(sys, "set_safe_interrupts")


class Base:
    def __enter__(self) -> object:
        return self


class Three(Base):
    def __exit__(self, exc_type: object, exc: object, tb: object) -> None:
        pass


class Star(Base):
    def __exit__(self, *args: object) -> None:
        pass


class One(Base):
    def __exit__(self, exc: object) -> None:
        pass


class Leave(Base):
    def __leave__(self, exc: object) -> None:
        pass


class OneMethod:
    def __with__(self) -> Iterator[None]:
        yield


class Suppress(Base):
    def __exit__(self, exc_type: object, exc: object, tb: object) -> bool:
        return True


class Async:
    async def __aenter__(self) -> object:
        return self

    async def __aexit__(self, exc_type: object, exc: object,
                        tb: object) -> None:
        pass


@contextlib.contextmanager
def generator() -> Iterator[None]:
    yield


@contextlib.contextmanager
def catching() -> Iterator[None]:
    try:
        yield
    except KeyError:
        pass


@generator()
def decorated() -> None:
    pass


@contextlib.asynccontextmanager
async def async_generator() -> AsyncIterator[None]:
    yield


def logger() -> logging.Logger:
    result = logging.Logger("bench")
    result.addHandler(logging.StreamHandler(io.StringIO()))
    return result


WITH = "with x: pass"
SWITCH = "await asyncio.sleep(0)"
# The statement, and the x that it uses.
CASES: dict[str, tuple[str, object]] = {
    "empty loop": ("pass", None),
    "two bare method calls": ("x.__enter__(); x.__exit__(None, None, None)",
                              Three()),
    "three-argument __exit__": (WITH, Three()),
    "__exit__(self, *args)": (WITH, Star()),
    "one-argument __exit__": (WITH, One() if IS_FORK else Three()),
    "__leave__": (WITH, Leave() if IS_FORK else Three()),
    "threading.Lock": (WITH, threading.Lock()),
    "body raises, __exit__ suppresses": ("with x: raise KeyError", Suppress()),
    "async with": ("async with x: pass", Async()),
    "@contextmanager": ("with x(): pass", generator),
    "@contextmanager, catching": ("with x(): raise KeyError", catching),
    "@contextmanager, as a decorator": ("x()", decorated),
    "@asynccontextmanager": ("async with x(): pass", async_generator),
    "__with__, against @contextmanager": (
        (WITH, OneMethod()) if IS_FORK else ("with x(): pass", generator)),
    "ExitStack with one enter_context": (
        "with contextlib.ExitStack() as s: s.enter_context(x)", Three()),
    "ExitStack with one callback": (
        "with contextlib.ExitStack() as s: s.callback(x)", lambda: None),
    "AsyncExitStack with one manager": (
        "async with contextlib.AsyncExitStack() as s:\n"
        "    await s.enter_async_context(x)", Async()),
    "suppress(), nothing raised": ("with x(KeyError): pass",
                                   contextlib.suppress),
    "suppress(), suppressing": ("with x(KeyError): raise KeyError",
                                contextlib.suppress),
    "threading.Condition": (WITH, threading.Condition()),
    "try/finally round two len() calls": (
        "try:\n    len(x)\nfinally:\n    len(x)", ""),
    # Stock spends a NOP on a "try:" only if it has a line to itself.
    "the same, written on two lines": ("try: len(x)\nfinally: len(x)", ""),
    "logging": ("x.warning('message')", logger()),
    "queue.Queue put and get": ("x.put(1); x.get()", queue.Queue()),
    "decimal.localcontext": ("with x(): pass", decimal.localcontext),
    "asyncio.Lock": ("async with x: pass", asyncio.Lock()),
    "asyncio task switch": (SWITCH, None),
    "safe: three-argument __exit__": (WITH, Three()),
    "safe: asyncio task switch": (SWITCH, None),
}


def measure(loops: int, name: str) -> float:
    statement, x = CASES[name]
    body = statement.replace("\n", "\n        ")
    scope: dict[str, Any] = {"asyncio": asyncio, "contextlib": contextlib,
                             "clock": time.perf_counter}
    exec(f"async def loop(x, times):\n"
         f"    start = clock()\n"
         f"    for _ in times:\n"
         f"        {body}\n"
         f"    return clock() - start", scope)
    if IS_FORK:
        sys.set_safe_interrupts(name.startswith("safe:"))
    seconds: float = asyncio.run(scope["loop"](x, [None] * loops))
    return seconds


if __name__ == "__main__":
    runner = pyperf.Runner()
    for case in CASES:
        runner.bench_time_func(case, measure, case)
