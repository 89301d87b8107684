"""A Trio deadline that waits for the cleanup that it encloses."""

import contextlib
import inspect
from collections.abc import AsyncIterator

import trio


@contextlib.asynccontextmanager
async def move_on_after(seconds: float,
                        grace: float = 10) -> AsyncIterator[None]:
    async def watch() -> None:
        await trio.sleep(seconds)
        with trio.move_on_after(grace):
            while inspect.getcleanupdepth(task.coro) > depth:
                await trio.sleep(0.01)
        nursery.cancel_scope.cancel()

    task, depth = trio.lowlevel.current_task(), inspect.getcleanupdepth()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        yield
        nursery.cancel_scope.cancel()
