"""Generate programs that watch the interpreter closely, at hot call sites.

They note the order of finalizers and weak references' callbacks, the events
of a tool that is started midway, and what runs at every depth near the
recursion limit.  What they report must be the same on stock, where this
module also runs.

Usage: observers.py FIRST_SEED COUNT
"""

import abc
import contextlib
import gc
import itertools
import random
import sys
import weakref

HOT = 40
DEPTHS = 16
TOOL = 4

# Each defines step(), which calls inner().  probe() may start a tool.
SITES = """
class C(Noisy):
    def method(self, first, second):
        first = local = Noisy("local")
        note("rebound"); probe(); inner()
def step(): C("self").method(*[Noisy("first"), Noisy("second")])
--
class C(Noisy, abc.ABC):
    def __init__(self, name, other, *, key):
        Noisy.__init__(self, name)
        other = key = None
        note("rebound"); probe(); inner()
def step(): C("instance", Noisy("other"), key=Noisy("key"))
--
class C(Noisy):
    def __enter__(self): note("enter"); probe(); return Noisy("target")
    def __exit__(self, *details): local = Noisy("local"); probe(); inner()
def step():
    with C("manager"): note("body")
--
class C(Noisy):
    def __enter__(self): note("enter")
    def __exit__(self, kind, value, traceback):
        del self
        note("deleted"); return Noisy("result")
def step():
    with C("manager"): probe(); inner()
--
class C(Noisy):
    def __enter__(self): probe(); note("enter")
    def __exit__(self, kind, value, traceback): probe(); note("exit"); return 1
def step():
    with C("manager"): inner(); raise KeyError(Noisy("error"))
--
@contextlib.contextmanager
def manager(argument, *, key):
    argument = key = None
    note("enter"); probe()
    try: yield Noisy("target")
    finally: probe(); inner(); note("exit")
def step():
    with manager(Noisy("argument"), key=Noisy("key")): note("body")
--
@contextlib.contextmanager
def manager():
    with contextlib.suppress(KeyError): yield
    probe(); return Noisy("result")
@manager()
def step(): inner(); raise KeyError
--
@contextlib.contextmanager
def manager():
    try: yield
    finally: probe(); note("exit")
def step():
    with contextlib.suppress(KeyError), manager(): inner(); raise KeyError
--
def step():
    with contextlib.ExitStack() as stack:
        stack.callback(lambda *args: note("exit"), Noisy("argument"))
        stack.enter_context(contextlib.nullcontext(Noisy("target")))
        note("enter"); probe(); inner()
--
@contextlib.asynccontextmanager
async def manager(argument):
    note("enter"); probe()
    try: yield Noisy("target")
    finally: probe(); inner(); note("exit")
async def use():
    async with manager(Noisy("argument")): note("body")
def step():
    for _ in use().__await__(): pass
--
class C(Noisy):
    async def __aenter__(self): probe(); note("enter")
    async def __aexit__(self, *details): local = Noisy("local"); inner()
async def use():
    async with C("manager"): note("body")
def step():
    for _ in use().__await__(): pass
""".split("--")


def tools(note):
    """Return functions that each start a tool, which notes what it sees."""
    def see(frame, event, argument):
        if frame.f_globals.get("__name__") != __name__:
            code, line = frame.f_code, frame.f_lineno
            note((event, code.co_name, line and line - code.co_firstlineno,
                  event.startswith("c_") and argument.__name__))
        return see

    def trace():
        frame = sys._getframe()
        while frame := frame.f_back:
            frame.f_trace = see
        sys.settrace(see)

    def monitor():
        names = "PY_START PY_RESUME PY_THROW PY_RETURN PY_UNWIND RAISE".split()
        for name in names:
            sys.monitoring.register_callback(
                TOOL, getattr(sys.monitoring.events, name),
                lambda *args, name=name: see(sys._getframe(1), name, None))
        sys.monitoring.set_events(
            TOOL, sum(getattr(sys.monitoring.events, name) for name in names))

    return [lambda: sys.setprofile(see), trace, monitor]


def report(seed):
    events, references, due = [], [], {}
    note = events.append

    class Noisy:
        def __init__(self, name):
            self.name = name
            references.append(weakref.ref(self, lambda _: note(f"~{name}")))

        def __del__(self):
            note(f"del {self.name}")

    def probe():
        due.get(next(probes), int)()

    def descend(depth):
        if depth:
            return descend(depth - 1)
        step()

    rng, step, probes = random.Random(seed), int, itertools.count()
    for site in rng.choices(SITES, k=rng.randint(1, 2)):
        scope = {"inner": step, "note": note, "probe": probe, "Noisy": Noisy,
                 "abc": abc, "contextlib": contextlib}
        exec(site, scope)
        step = scope["step"]
    for _ in range(HOT):
        events.clear()
        step()
    sys.setrecursionlimit(60)
    for depth in range(55 - DEPTHS, 58):
        try:
            descend(depth)
        except RecursionError:
            note(f"too deep at {depth}")
    sys.setrecursionlimit(1000)
    due[next(probes) + rng.randint(1, 3)] = rng.choice(tools(note))
    step()
    step()
    sys.setprofile(None)
    sys.settrace(None)
    sys.monitoring.set_events(TOOL, 0)
    return list(events)


def main(first, count):
    gc.disable()  # When it runs is not promised.
    sys.unraisablehook = id  # It has to work with no room for a frame.
    sys.monitoring.use_tool_id(TOOL, "observers")
    for seed in range(int(first), int(first) + int(count)):
        print(seed, report(seed))
        gc.collect(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
