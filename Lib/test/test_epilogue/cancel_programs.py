"""Generated asyncio programs that check their own cancellation.

They run on a virtual clock.  "make test-ecosystem" runs them again with
anyio's cancel scopes in the place of the model here.
"""

import asyncio
import contextlib
import math
import random
import selectors
import textwrap
import weakref

TURN = 0.0001
SLACK = 50 * TURN  # A request takes some turns of the loop to take effect.


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        loop, self.now = self, 0.0

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                assert timeout is not None, "the program hangs"
                loop.now += max(timeout, TURN)
                return []

        super().__init__(Selector())

    def time(self):
        return self.now


class Scope:
    """A cancel scope that, as anyio's does, asks on every turn of the loop."""

    stacks = weakref.WeakKeyDictionary()

    def __init__(self, deadline=math.inf, shield=False):
        self.deadline, self.shield, self.asked = deadline, shield, 0

    def __enter__(self):
        self.task = asyncio.current_task()
        self.stack = self.stacks.setdefault(self.task, [])
        self.stack.append(self)
        self.before = self.task.cancelling()
        self.handle = self.task.get_loop().call_at(min(self.deadline, 1e6),
                                                   self.ask)

    def ask(self):
        waiter = self.task._fut_waiter
        inner = self.stack[self.stack.index(self) + 1:]
        if not (any(scope.shield or scope.asked for scope in inner)
                or self.task._must_cancel or waiter and waiter.done()):
            self.asked += self.task.cancel(self)
        self.handle = self.task.get_loop().call_soon(self.ask)

    def __exit__(self, kind, exc, traceback):
        self.handle.cancel()
        self.stack.pop()
        for _ in range(self.asked):
            self.task.uncancel()
        return (kind is asyncio.CancelledError and self.asked
                and self.task.cancelling() <= self.before)


# {0} is a body.  In {timed} the deadline d binds, as it does in {scoped} but
# for a shield.  Nothing outside binds in {cleanup} or {child}.
TEMPLATES = [
    "async with resource():\n{0}",
    "taken.append(1)\ntry:\n{0}\nfinally:\n    await release()",
    "try:\n{0}\nfinally:\n{cleanup}",
    "try:\n{0}\nexcept BaseException:\n{cleanup}\n    raise",
    "async with contextlib.AsyncExitStack() as stack:\n"
    "    await stack.enter_async_context(resource())\n{0}",
    "async with contextlib.aclosing(stream()) as items:\n"
    "    await anext(items)\n{0}",
    "for _ in range(3):\n    async with resource():\n        pass",
    "{d} = now() + {delay}\nwith contextlib.suppress(TimeoutError):\n"
    "  async with asyncio.timeout_at({d}):\n{timed}",
    "{d} = now() + {delay}\nwith by_hand({d}):\n{timed}",
    "{d} = now() + {delay}\nwith Scope(deadline={d}):\n{scoped}",
    "with Scope(shield=True):\n    on_time({outside})\n{shielded}\n"
    "    await asyncio.sleep(0)",
    "async def f():\n{child}\nawait asyncio.create_task(f())",
    "async def f():\n{child}\nawait asyncio.gather(f(), f())",
    "async def f():\n{child}\nasync with asyncio.TaskGroup() as group:\n"
    "    group.create_task(f())\n{0}",
]


def generate(seed):
    rng = random.Random(seed)

    def statement(depth, timed, scoped):
        if not depth:
            return f"await work({', '.join(timed + scoped)})"
        template, d = rng.choice(TEMPLATES), f"d{rng.randrange(10**9)}"
        parts = {"0": (timed, scoped), "cleanup": ([], []), "child": ([], []),
                 "timed": ([*timed, d], scoped), "shielded": (timed, []),
                 "scoped": (timed, [*scoped, d])}
        bodies = {name: block(depth - 1, *deadlines)
                  for name, deadlines in parts.items()
                  if f"{{{name}}}" in template}
        return template.format(
            bodies.pop("0", ""), d=d, delay=round(rng.uniform(0, 0.1), 4),
            outside=", ".join(timed), **bodies)

    def block(depth, timed, scoped):
        return textwrap.indent("\n".join(
            statement(depth, timed, scoped)
            for _ in range(rng.choice([1, 1, 2]))), "    ")

    return "async def main():\n" + block(4, ["cancel_at"], [])


async def check(source, cancel_at, scope_class):
    """Run a program, cancelling it then.  Return its faults and its length."""
    loop = asyncio.get_running_loop()
    now, start = loop.time, loop.time()
    cancel_at += start
    taken, faults = [], []

    async def work(*deadlines):
        await asyncio.sleep(0.02)
        if now() > min(deadlines, default=math.inf) + SLACK:
            faults.append("work went on after its deadline")

    def on_time(*deadlines):
        if now() > min(deadlines, default=math.inf) + SLACK:
            faults.append("a shield was entered with a request outstanding")

    async def release():
        await asyncio.sleep(0.015)
        await asyncio.sleep(0.015)
        taken.pop()

    @contextlib.asynccontextmanager
    async def resource():
        taken.append(1)
        try:
            yield
        finally:
            await release()

    async def stream():
        async with resource():
            yield

    @contextlib.contextmanager
    def by_hand(deadline):
        task, asked = asyncio.current_task(), []
        before = task.cancelling()
        timer = loop.call_at(deadline, lambda: asked.append(task.cancel()))
        try:
            yield
        except asyncio.CancelledError:
            if not asked or task.uncancel() > before:
                raise
        else:
            if asked:
                task.uncancel()
        finally:
            timer.cancel()

    async def run():
        await namespace["main"]()
        length = now() - start
        await work(cancel_at)  # Nothing may be left over to cancel this.
        return length

    namespace = {**globals(), **locals(), "Scope": scope_class}
    exec(source, namespace)
    others = asyncio.all_tasks()
    task = asyncio.create_task(run())
    await asyncio.wait([task], timeout=min(cancel_at - start, 1e6))
    is_cancelled = task.cancel()
    await asyncio.wait([task])
    if (task.cancelled(), task.cancelling()) != (is_cancelled, is_cancelled):
        faults.append(f"{task} ended with cancelling() at {task.cancelling()}")
    if taken or asyncio.all_tasks() != others:
        faults.append("something was left behind")
    return faults, 0 if task.cancelled() else task.result()


def faults_in(seed, scope_class=Scope, task_class=asyncio.Task, points=6):
    """Return a report of the first fault in a program, or None."""
    async def main():
        asyncio.get_running_loop().set_task_factory(
            lambda loop, coro, **more: task_class(coro, loop=loop, **more))
        rng, cancel_at, length = random.Random(seed), math.inf, None
        for _ in range(points):
            faults, took = await check(source, cancel_at, scope_class)
            if faults:
                return f"seed {seed}, at {cancel_at}: {faults} in\n{source}"
            length = length or took
            cancel_at = rng.uniform(TURN, length)

    source = generate(seed)
    return asyncio.run(main(), loop_factory=VirtualLoop)
