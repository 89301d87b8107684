"""Show how costs grow when a program is ten times the size."""

import _thread
import asyncio
import contextlib
import gc
import sys
import time
from collections.abc import Callable

SIZES = 10_000, 100_000


def compile_statements(size: int) -> Callable[[], object]:
    source = "def f():\n" + "    with m as x: g()\n" * size
    return lambda: compile(source, "<scaling>", "exec")


def hold_over_recursion(size: int) -> Callable[[], object]:
    """Hold an interrupt while the stack grows and shrinks."""
    def recurse(depth: int) -> None:
        if depth:
            recurse(depth - 1)

    def function() -> None:
        try:
            pass
        finally:
            _thread.interrupt_main()
            recurse(size)

    return function


def hold_under_awaits(size: int) -> Callable[[], object]:
    """Hold an interrupt while a chain of awaits, all in cleanup, unwinds."""
    async def chain(depth: int) -> None:
        try:
            pass
        finally:
            if depth:
                await chain(depth - 1)
            else:
                _thread.interrupt_main()

    return lambda: chain(size).send(None)


def hold_in_finalizer(size: int) -> Callable[[], object]:
    """Hold an interrupt in a finalizer, which makes a deep recursion."""
    def recurse(depth: int) -> None:
        try:
            if depth:
                recurse(depth - 1)
        finally:
            pass

    class Garbage:
        def __del__(self) -> None:
            _thread.interrupt_main()
            recurse(size)

    return lambda: id(Garbage()) and id(0)


def hold_in_blocks(size: int) -> Callable[[], object]:
    def function() -> None:
        with contextlib.ExitStack() as stack:
            for _ in range(size):
                stack.enter_context(contextlib.uninterruptible())
            _thread.interrupt_main()

    return function


async def cancel_in_cleanup(tasks: int, depth: int) -> None:
    async def chain(depth: int) -> None:
        try:
            pass
        finally:
            async with asyncio.timeout(1000):
                await (chain(depth - 1) if depth else released)

    released = asyncio.get_running_loop().create_future()
    started = [asyncio.create_task(chain(depth)) for _ in range(tasks)]
    await asyncio.sleep(0)
    for task in started:
        task.cancel()
    released.set_result(None)
    await asyncio.wait(started)


def cancel_deep_chain(size: int) -> Callable[[], object]:
    return lambda: asyncio.run(cancel_in_cleanup(1, size))


def cancel_many_tasks(size: int) -> Callable[[], object]:
    return lambda: asyncio.run(cancel_in_cleanup(size, 0))


def best_time(function: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        try:
            function()
        except KeyboardInterrupt:
            pass
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    gc.disable()
    sys.setrecursionlimit(2 * SIZES[-1])
    sys.set_safe_interrupts(True, float("inf"))
    print(f"{'milliseconds at size':24}{SIZES[0]:10,}{SIZES[1]:10,}  growth")
    for case in (compile_statements, hold_over_recursion, hold_under_awaits,
                 hold_in_finalizer, hold_in_blocks, cancel_deep_chain,
                 cancel_many_tasks):
        small, large = (best_time(case(size)) * 1e3 for size in SIZES)
        print(f"{case.__name__:24}{small:10.1f}{large:10.1f}"
              f"{large / small:8.1f}")


if __name__ == "__main__":
    main()
