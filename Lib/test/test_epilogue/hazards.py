"""Generate programs that take errors through the interpreter's odd corners.

A program is a chain of *routes* (a hot constructor, a property, throw(), a
finalizer, an exit and so on), at the end of which something is raised that the
fork treats specially.  It runs often enough to be specialised before it fails.
What it reports must be the same on stock CPython, where this module also runs.

Usage: hazards.py FIRST_SEED COUNT [--at-exit] [--watched] [--skips]

--skips raises SkipStatement too, which stock lacks.
"""

import contextlib
import functools
import gc
import os
import random
import sys
import threading
import traceback
import types

HOT = 30


@types.coroutine
def pause():
    yield


def drive(coroutine, first=None):
    try:
        coroutine.send(None)
        if first is not None:
            coroutine.throw(first)
        while True:
            coroutine.send(None)
    except StopIteration:
        pass


def reraised(make, keep_traceback):
    def fail():
        try:
            make()
        except BaseException as error:
            if not keep_traceback:
                error.__traceback__ = None
            raise
    return fail


def throw(error):
    raise error


def did_not_yield():
    contextlib.contextmanager(lambda: (yield from ()))().__enter__()


FAILURES = [
    lambda: len(1, 2),
    lambda: (lambda self, exc: None)(None, None, None, None),
    lambda: throw(TypeError("f() takes 2 arguments but 4 were given")),
    lambda: throw(RuntimeError("generator didn't yield")),
    did_not_yield,
    *(functools.partial(throw, cls) for cls in (
        StopIteration, StopAsyncIteration, GeneratorExit, KeyboardInterrupt,
        SystemExit, MemoryError, RecursionError)),
    lambda: throw(ExceptionGroup("group", [TypeError()])),
]

# Each defines step(), which calls inner().  They are compiled for each program
# so that their specialisations start afresh.
ROUTES = """
class C:
    def __init__(self, value): inner()
def step(): C(1)
--
class C:
    def __init__(self):
        try: inner()
        except BaseException as error:
            error.__traceback__ = None
            raise
def step(): C()
--
class C:
    def __init__(self):
        with lock: inner()
def step():
    with contextlib.nullcontext(C()): pass
--
class C:
    @property
    def value(self): inner()
c = C()
def step():
    c.value
    try: pass
    finally: log("finally")
--
class C:
    def __getitem__(self, key): inner()
c = C()
def step(*args): c[0]
--
def generator():
    try: yield inner()
    finally: log("finally")
def step():
    for _ in generator(): pass
--
def generator():
    try: yield
    except KeyError: inner()
def outer():
    with lock: yield from generator()
def step(): drive(outer(), KeyError())
--
def generator():
    try: yield
    finally: inner()
def outer(): yield from generator()
def step():
    next(running := outer())
    running.close()
--
async def generator():
    try: yield await pause()
    except KeyError: inner()
async def coroutine():
    try: pass
    finally:
        async for _ in generator(): pass
def step(): drive(coroutine(), KeyError())
--
class C:
    def __enter__(self): inner()
    def __exit__(self, *details): log(details[0])
def step():
    with C(): log("body")
--
class C:
    def __enter__(self): pass
    def __exit__(self, kind, value, tb): return inner() or True
def step():
    with C(): pass
    with C(): raise KeyError
--
class C:
    async def __aenter__(self): await pause(); inner()
    async def __aexit__(self, *details): await pause(); inner()
async def coroutine():
    async with C(): log("body")
def step(): drive(coroutine())
--
@contextlib.contextmanager
def manager(*args, **kwargs):
    try: yield inner()
    finally: log("finally")
def step():
    with manager(1, key=2): log("body")
--
@contextlib.contextmanager
def manager():
    yield
    inner()
@manager()
def step(): log("body")
--
@contextlib.contextmanager
def manager():
    try: yield
    except TypeError: log("caught")
def step():
    with manager(): inner()
--
def step():
    with contextlib.ExitStack() as stack:
        stack.callback(inner)
        stack.enter_context(threading.Condition())
--
class C:
    def __del__(self):
        with lock: attempt(inner)
def step(): C()
--
def step():
    try: inner()
    except* TypeError: log("star"); raise
--
def step(): list(map(lambda _: inner(), [0]))
""".split("--")


def build(seed, events):
    """Return a function that runs the program for seed."""
    rng = random.Random(seed)
    failing = []
    fail = reraised(rng.choice(FAILURES), rng.random() < 0.6)

    def attempt(function, walk=traceback.walk_tb, base=BaseException):
        try:
            function()
        except base as error:
            log((error.__class__.__name__, f"{error}",
                 "__notes__" in error.__dict__,
                 [f.f_code.co_name for f, _ in walk(error.__traceback__)]))

    def log(event):
        if failing:
            events.append(f"{event!r}")

    def step():
        if failing:
            fail()

    for route in rng.choices(ROUTES, k=rng.randint(1, 4)):
        scope = {"inner": step, "log": log, "attempt": attempt, "drive": drive,
                 "pause": pause, "contextlib": contextlib,
                 "threading": threading, "lock": threading.RLock()}
        exec(route, scope)
        step = scope["step"]

    def run(rounds=(*range(HOT), "fail", "fail")):
        for turn in rounds:
            failing[:] = [turn] * (turn == "fail")
            attempt(step)
    return run


def report(seed):
    events = []
    build(seed, events)()
    return events


class AtExit:
    """Run a program in a finalizer, late in the interpreter's shutdown."""

    def __init__(self, seed):
        self.events = [seed]
        self.run = build(seed, self.events)

    def __call__(self):
        pass

    def __del__(self, write=os.write):
        self.run()
        write(1, f"{self.events}\n".encode())


class Postpone:
    """Leave an object to the very last clearing of sys."""

    def __init__(self, name, value):
        self.item = name, value

    def __call__(self):
        pass

    def __del__(self, names=sys.__dict__):
        names.update([self.item])


def main(first, count, *options):
    sys.unraisablehook = lambda details: None
    if "--watched" in options and hasattr(sys, "setcleanuphook"):
        sys.set_safe_interrupts(True)
        sys.setcleanuphook(lambda frame: frame.f_in_cleanup)
    if "--skips" in options:
        FAILURES.extend([functools.partial(throw, SkipStatement)] * 10)
    for seed in range(int(first), int(first) + int(count)):
        if "--at-exit" not in options:
            print(seed, report(seed))
        elif seed % 2:
            setattr(sys, f"program{seed}", AtExit(seed))
        else:
            os.register_at_fork(before=Postpone(f"last{seed}", AtExit(seed)))
    gc.collect()


if __name__ == "__main__":
    main(*sys.argv[1:])
