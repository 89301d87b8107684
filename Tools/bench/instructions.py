"""Work for callgrind to count, where timing is too noisy to tell.

Usage: instructions.py WORKLOAD LIBRARY
"""

import os
import sys
from collections.abc import Callable


def classes() -> None:
    for _ in range(5000):
        class Base:
            def method(self) -> None:
                pass

        class Derived(Base):
            pass


def compile_library() -> None:
    """Compile the top level of the standard library."""
    for entry in os.scandir(sys.argv[2]):
        if entry.name.endswith(".py"):
            with open(entry, "rb") as file:
                compile(file.read(), entry.name, "exec")


def no_with() -> None:
    def fibonacci(n: int) -> int:
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    fibonacci(25)
    table: dict[str, int] = {}
    for i in range(100_000):
        try:
            table[str(i % 5000)] += sum(x for x in (i, 1))
        except KeyError:
            table[str(i)] = 0


def tasks(is_safe: bool = False) -> None:
    import asyncio

    if is_safe and hasattr(sys, "set_safe_interrupts"):
        sys.set_safe_interrupts(True)

    async def switch() -> None:
        for _ in range(50_000):
            await asyncio.sleep(0)

    asyncio.run(switch())


def exit_form(name: str) -> None:
    """Run an empty "with".  Stock runs every form with three arguments."""
    def one(self: object, exc: object) -> None:
        pass

    def three(self: object, cls: object, exc: object, tb: object) -> None:
        pass

    methods: dict[str, object] = {"__exit__": three}
    if name and hasattr(sys, "setcleanuphook"):
        methods = {name: one}
    manager = type("Manager", (), {"__enter__": lambda self: self} | methods)()
    for _ in [None] * 1_000_000:
        with manager:
            pass


def memory() -> None:
    """Import the top level of stock's library; print the peak size in KiB."""
    import contextlib
    import resource

    for name in sorted(os.listdir(sys.argv[2])):
        name = name.removesuffix(".py")
        if name in sys.stdlib_module_names - {"antigravity", "this"}:
            with contextlib.suppress(ImportError):
                __import__(name)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


WORKLOADS: dict[str, Callable[[], None]] = {
    "classes": classes,
    "compile": compile_library,
    "no-with": no_with,
    "memory": memory,
    "tasks": tasks,
    "safe-tasks": lambda: tasks(is_safe=True),
    "exit-three": lambda: exit_form(""),
    "exit-one": lambda: exit_form("__exit__"),
    "leave": lambda: exit_form("__leave__"),
}

if __name__ == "__main__":
    WORKLOADS[sys.argv[1]]()
