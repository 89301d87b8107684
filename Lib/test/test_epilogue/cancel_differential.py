"""Generated asyncio programs, stopped at every step with a mode on and off.

One request is made in each run.  With a mode on, every cleanup that starts
must finish, and nothing else may differ: the same ordinary statements run,
and the same handlers get the request, as often.  A request that its scope
takes back may wait for the next await, so for those only the rest is checked.
"""

import asyncio
import collections
import contextlib
import math
import random
import sys
import textwrap

from .cancel_programs import TURN, Scope, VirtualLoop

# Each {0} is a body, and {n} a label.  A group's children are cancelled when
# its body has unwound, so their statements are not compared.
TEMPLATES = [
    "try:\n{0}\nexcept asyncio.CancelledError:\n    note('caught {n}')",
    "try:\n{0}\nfinally:\n    await release()",
    "try:\n{0}\nexcept BaseException:\n    await release()\n    raise",
    "try:\n{0}\nfinally:\n    await release(limit=0.003)",
    "with contextlib.suppress(Failure):\n  try:\n{0}\n  finally:\n"
    "    await release()\n    raise Failure",
    "async with resource():\n{0}",
    "async with contextlib.AsyncExitStack() as stack:\n"
    "    stack.push_async_callback(release)\n{0}",
    "for _ in range(2):\n{0}",
    "async with asyncio.timeout(1000):\n{0}",
    "async def f{n}():\n{0}\nawait asyncio.create_task(f{n}())",
    "async def f{n}():\n{0}\nawait asyncio.gather(f{n}(), f{n}())",
    "async def f{n}():\n{0}\nawait asyncio.wait_for(f{n}(), 1000)",
    "async def f{n}():\n{0}\nawait asyncio.shield(f{n}())",
    "async def f{n}():\n    try:\n        raise Failure\n    finally:\n"
    "        await release()\n"
    "with contextlib.suppress(Failure):\n    await asyncio.gather(f{n}())",
    "async def f{n}():\n{quiet}\nasync with asyncio.TaskGroup() as group:\n"
    "    group.create_task(f{n}())\n{0}",
]


class Failure(Exception):
    pass


def generate(seed):
    rng = random.Random(seed)

    def statement(depth):
        if not depth:
            return rng.choice(["await asyncio.sleep(0.01)", "pass",
                               "await asyncio.sleep(0)"])
        return rng.choice(TEMPLATES).format(
            block(depth - 1), n=rng.randrange(10**6),
            quiet=block(depth - 1).replace("note(", "len("))

    def block(depth):
        return textwrap.indent("\n".join(
            f"{statement(depth)}\nnote('{rng.randrange(10**6)}')"
            for _ in range(rng.choice([1, 1, 2]))), "    ")

    return "async def main():\n" + block(3)


@contextlib.asynccontextmanager
async def from_outside(when):
    task = asyncio.current_task()
    timer = task.get_loop().call_at(when, task.cancel,
                                    context=type(task.get_context())())
    with contextlib.suppress(asyncio.CancelledError):
        yield
    timer.cancel()


@contextlib.asynccontextmanager
async def never_uncancels(when):
    """A timeout such as asgiref's."""
    task = asyncio.current_task()
    timer = task.get_loop().call_at(when, task.cancel)
    try:
        yield
    except asyncio.CancelledError:
        raise TimeoutError from None
    finally:
        timer.cancel()


@contextlib.asynccontextmanager
async def insistent(when):
    with Scope(deadline=when):
        yield


async def run(code, source, when, task_class):
    """Return what was noted, the unfinished cleanups, and the steps' times."""
    loop = asyncio.get_running_loop()
    loop.set_task_factory(
        lambda loop, coro, **more: task_class(coro, loop=loop, **more))
    notes, releasing, times = collections.Counter(), [], {0}

    def note(text):
        notes[text] += 1
        times.add(loop.time())

    async def release(limit=None):
        releasing.append(times.add(loop.time()))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limit):
                await asyncio.sleep(0.004)
        times.add(loop.time())
        await asyncio.sleep(0)
        releasing.pop()

    @contextlib.asynccontextmanager
    async def resource():
        await asyncio.sleep(0)
        try:
            yield
        finally:
            await release()

    async def request():
        try:
            async with source(when):
                await namespace["main"]()
        except TimeoutError:
            note("timed out")
        await asyncio.sleep(0.1)  # Nothing may be left over to cancel this.

    exec(code, namespace := {**globals(), **locals()})
    task = asyncio.create_task(request())
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others)
    return notes, releasing or task.cancelled() or task.exception(), times


def fault_in(seed, task_class=asyncio.Task):
    """Return a report of the first fault in a program, or None."""
    def outcome(mode, when):
        sys.set_safe_interrupts(mode, 1000, 1000)
        sys.set_graceful(mode and bool(seed % 2))
        return asyncio.run(run(code, source, when, task_class),
                           loop_factory=VirtualLoop)

    text = generate(seed)
    code = compile(text, f"<program {seed}>", "exec")
    source = random.Random(seed).choice(
        [from_outside, never_uncancels] * 2 + [asyncio.timeout_at, insistent])
    steps = {math.ceil(time / TURN) + offset
             for time in outcome(False, 1e5)[2] for offset in (-9, -1, 0, 1)}
    for step in sorted(step for step in steps if step > 3):
        notes, fault, _ = outcome(True, when := (step - 0.5) * TURN)
        if source in (from_outside, never_uncancels):
            on_stock = outcome(False, when)[0]
            fault = fault or (notes - on_stock) + (on_stock - notes)
        if fault:
            return f"seed {seed}, {source} at {when}: {fault!r} in\n{text}"
