"""Interrupt generated programs from outside, at every instruction in turn.

Each run is held to the invariants.  The interrupt is delivered exactly once.
The handler that gets it is the one that does with the modes off, or one inside
that.  Every manager that was entered is exited, and every finally finishes.

Usage: signal_programs.py FIRST_SEED COUNT
"""

import collections  # noqa: F401  # The programs use it.
import contextlib  # noqa: F401
import dis
import fcntl
import gc
import itertools
import os
import random
import signal
import sys
import textwrap
import types  # noqa: F401
import warnings

from test.test_epilogue.helpers import code_objects

TOOL = 4
INSTRUCTION = sys.monitoring.events.INSTRUCTION
# Safe interrupts; settling that only a fence ends; settling that runs out.
SETTLES = [None, 1000, 2e-4]
# A signal that is pending at one of these is still pending at the next.
QUIET = {opcode for name, opcode in dis.opmap.items()
         if name.startswith(("LOAD_", "STORE_FAST", "PUSH_NULL", "YIELD"))}

HELPERS = """
@types.coroutine
def pause():
    yield
def run(coroutine):
    collections.deque(coroutine.__await__(), maxlen=0)
class Plain:
    def __enter__(self): opened.append(1)
    def __exit__(self, *details): opened.pop()
    async def __aenter__(self): await pause(); opened.append(1)
    async def __aexit__(self, *details): await pause(); opened.pop()
class Finalized(Plain):
    def __del__(self): len("")
class Catching(Plain):
    def __init__(self, label): self.label = label
    def __leave__(self, error):
        opened.pop()
        if isinstance(error, Interrupt):
            return caught.append(self.label) or True
class OneMethod:
    def __with__(self):
        opened.append(1)
        try: yield
        finally: opened.pop()
    async def __awith__(self):
        async with Plain(): yield
class Passing:
    def __init__(self): self.inner = Plain()
    def __enter__(self): return self.inner.__enter__()
    def __exit__(self, *details): return self.inner.__exit__(*details)
generated = contextlib.contextmanager(lambda: OneMethod().__with__())
def profile(frame, event, argument): len("")
"""
MANAGERS = ["Plain()", "Finalized()", "OneMethod()", "Passing()",
            "generated()"]


class Failure(Exception):
    pass


class Interrupt(BaseException):
    pass


class Writer:
    """Write a program, and note which handlers enclose which."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.labels = itertools.count(1)
        self.enclosing = {0: {0}}

    def block(self, depth, kind, handlers):
        return textwrap.indent("\n".join(
            self.statement(depth, kind, handlers)
            for _ in range(self.rng.randint(1, 2))), " ")

    def statement(self, depth, kind, handlers):
        """Cleanup, where handlers is None, neither catches nor raises."""
        choose, label = self.rng.choice, next(self.labels)
        if depth == 0 or self.rng.random() < 0.2:
            return choose(
                ["len('')", "Finalized()"]
                + ["await pause()"] * (kind == "async") * 2
                + ["yield"] * (kind == "generator" and handlers is not None)
                + ["raise Failure", "return"] * (handlers is not None))

        def inner(kind=kind, handlers=handlers):
            return self.block(depth - 1, kind, handlers)

        def catching():
            self.enclosing[label] = {label, *handlers}
            return inner(handlers=self.enclosing[label])

        def define(kind):
            return (f"{'async ' * (kind == 'async')}def f{label}():\n"
                    f"{inner(kind)}\n" + " yield\n" * (kind == "generator"))

        forms = [
            lambda: (f"with {choose(MANAGERS)}, {choose(MANAGERS)}:\n"
                     f"{inner()}"),
            lambda: (f"opened.append(1)\ntry:\n{inner()}\nfinally:\n"
                     f"{inner(handlers=None)}\n opened.pop()"),
            lambda: (f"try:\n{inner()}\nexcept BaseException:\n"
                     f"{inner(handlers=None)}\n raise"),
            lambda: f"try:\n{inner()}\nexcept Failure:\n len('')",
            lambda: f"for _ in range(2):\n{inner()}",
            lambda: f"{define('plain')}f{label}()",
            lambda: f"{define('generator')}for _ in f{label}(): len('')",
            lambda: define("async") + (f"await f{label}()" if kind == "async"
                                       else f"run(f{label}())"),
        ]
        if kind == "async":
            forms.append(lambda: f"async with {choose(MANAGERS[:3])}:\n"
                                 f"{inner()}")
        if kind == "generator" and handlers is not None:
            forms.append(lambda: f"{define(kind)}yield from f{label}()")
        if handlers is not None:
            forms += [
                lambda: (f"try:\n{catching()}\nexcept Interrupt:\n"
                         f" caught.append({label})"),
                lambda: f"with Catching({label}):\n{catching()}"]
        return choose(forms)()

    def program(self):
        kind = self.rng.choice(["plain", "async"])
        profile = self.rng.choice(["None", "None", "profile"])
        return (f"{HELPERS}{'async ' * (kind == 'async')}def body():\n"
                f"{self.block(3, kind, {0})}\n"
                f"def main():\n"
                f" try:\n"
                f"  sys.setprofile({profile})\n"
                f"  try: {'run' * (kind == 'async')}(body())\n"
                f"  except Failure: pass\n"
                f"  finish()\n"
                f" except Interrupt: caught.append(0)\n")


def interrupt_at(point, code, send):
    """Return whether point was reached, who caught it, and what is open."""
    def at_instruction(running, offset):
        if running.co_code[offset] not in QUIET and next(counter) == point:
            sys.monitoring.register_callback(TOOL, INSTRUCTION, None)
            sent[:] = map(os.write, [send], [b"."])  # It checks for no signal.

    def watch(events):
        for each in code_objects(code):
            if each.co_name != "main":
                sys.monitoring.set_local_events(TOOL, each, events)

    counter, sent, caught, opened = itertools.count(), [], [], []
    scope = {**globals(), "caught": caught, "opened": opened,
             "finish": lambda: (watch(0), signal.alarm(0))}
    exec(code, scope)
    sys.monitoring.register_callback(TOOL, INSTRUCTION, at_instruction)
    watch(INSTRUCTION)
    try:
        scope["main"]()
    finally:
        sys.setprofile(None)
        watch(0)
    if opened:
        gc.collect()  # A generator may be in a cycle with a traceback.
    return bool(sent), caught, opened


def faults_in(seed, reader, writer):
    source = (program := Writer(seed)).program()
    code = compile(source, f"<program {seed}>", "exec")
    for point in itertools.count():
        sys.set_safe_interrupts(False)
        try:
            is_reached, on_stock, _ = interrupt_at(point, code, writer)
        except Interrupt:
            is_reached, on_stock = True, []
        if not is_reached:
            return
        for settle in SETTLES:
            sys.set_safe_interrupts(True, 1000, 1000)
            sys.set_graceful(settle is not None, settle)
            _, caught, opened = interrupt_at(point, code, writer)
            if (opened or len(caught) != 1
                    or not program.enclosing[caught[0]] >= set(on_stock)):
                yield (f"seed {seed}, point {point}, settle {settle}: caught "
                       f"by {caught} and on stock by {on_stock}; "
                       f"{len(opened)} left open\n{source[len(HELPERS):]}")
        os.read(reader, 99)


def main(first, count):
    def handler(signum, frame):
        raise Interrupt

    # The kernel sends the signal when the pipe is written to.
    signal.signal(signal.SIGINT, handler)
    reader, writer = os.pipe()
    fcntl.fcntl(reader, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(reader, fcntl.F_SETSIG, signal.SIGINT)
    fcntl.fcntl(reader, fcntl.F_SETFL, os.O_ASYNC)
    sys.monitoring.use_tool_id(TOOL, "signal_programs")
    sys.unraisablehook = lambda details: None
    warnings.simplefilter("ignore")
    gc.freeze()
    for seed in range(int(first), int(first) + int(count)):
        if fault := next(faults_in(seed, reader, writer), None):
            sys.exit(fault)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


if __name__ == "__main__":
    main(*sys.argv[1:])
