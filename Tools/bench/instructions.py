"""Work that the fork should not make dearer, for callgrind to count.

Usage: instructions.py WORKLOAD LIBRARY
"""

import os
import sys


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


def tasks() -> None:
    import asyncio

    async def switch() -> None:
        for _ in range(50_000):
            await asyncio.sleep(0)

    asyncio.run(switch())


if __name__ == "__main__":
    {"classes": classes, "compile": compile_library, "no-with": no_with,
     "tasks": tasks}[sys.argv[1]]()
