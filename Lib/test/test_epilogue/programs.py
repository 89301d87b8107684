"""Generate programs that nest every kind of control flow, and model them.

This module also runs on stock CPython, to compare line events.

A program is a list of statements, each a tuple of its kind and its parts.
"""

import random
import sys
import types

BEHAVIOURS = ["plain", "plain", "plain", "suppress", "fail to enter",
              "fail to leave"]


class Failure(Exception):
    pass


def generate(seed, behaviours=BEHAVIOURS):
    """Return (is_async, program)."""
    rng = random.Random(seed)
    is_async = rng.random() < 0.5
    labels = iter(range(10**6))

    def block(depth, jumps):
        return [statement(depth, jumps) for _ in range(rng.randint(1, 3))]

    def statement(depth, jumps):
        if depth == 0 or rng.random() < 0.4:
            kind = rng.choice(["probe", "probe", "pass", "yield", "raise",
                               *jumps])
            return kind, next(labels)
        depth -= 1
        kind = rng.choice(["finally", "finally", "with", "with", "except",
                           "except*", "for", "while", "if", "full try"])
        if kind == "with":
            items = [(next(labels), rng.choice(behaviours))
                     for _ in range(rng.randint(1, 2))]
            if is_async and rng.random() < 0.5:
                kind = "async with"
            return kind, items, block(depth, jumps)
        if kind in ("for", "while"):
            inner = sorted({*jumps, "break", "continue"})
            return kind, next(labels), block(depth, inner)
        if kind == "if":
            return kind, rng.random() < 0.6, block(depth, jumps)
        if kind == "full try":
            return kind, *(block(depth, jumps) for _ in range(4))
        second = block(depth, [] if kind == "except*" else jumps)
        if kind != "finally" and rng.random() < 0.3:
            second.append(("reraise", None))
        return kind, block(depth, jumps), second

    return is_async, block(4, ["return", "return value"])


def render(is_async, program):
    """Return the source of a generator or coroutine function, f."""
    def block(statements):
        return ["    " + line for s in statements for line in lines(*s)]

    def lines(kind, a, b=None, c=None, d=None):
        simple = {"probe": f"probe({a})", "raise": "raise Failure",
                  "reraise": "raise", "return value": f"return probe({a})",
                  "yield": f"await pause({a})" if is_async else f"yield {a}"}
        if kind in ("with", "async with"):
            items = ", ".join(f"Manager({n}, {how!r}) as m" for n, how in a)
            return [f"{kind} {items}:", *block(b)]
        if kind == "for":
            return ["for _ in range(2):", *block(b)]
        if kind == "while":
            return [f"w{a} = [1, 2]", f"while w{a} and w{a}.pop():", *block(b)]
        if kind == "if":
            return [f"if bool({a}):", *block(b)]
        if kind == "full try":
            return ["try:", *block(a), "except Exception as e:", *block(b),
                    "else:", *block(c), "finally:", *block(d)]
        if b is not None:
            clause = kind if kind == "finally" else f"{kind} Exception"
            return ["try:", *block(a), f"{clause}:", *block(b)]
        return [simple.get(kind, kind)]

    head = ["async def f():"] if is_async else ["def f():", "    yield None"]
    return "\n".join(head + block(program)) + "\n"


def run(source, events, measure):
    """Run f, adding to events what it does and measure(its frame) then.

    The source may be compiled already.
    """
    def probe(label):
        events.append((label, measure(frame)))

    @types.coroutine
    def pause(label):
        yield label

    class Manager:
        def __init__(self, label, behaviour):
            self.label, self.behaviour = label, behaviour
            probe(("item", label))

        def __enter__(self):
            probe(("enter", self.label))
            if self.behaviour == "fail to enter":
                raise Failure
            if self.behaviour == "skip":
                raise SkipStatement

        def __exit__(self, *details):
            probe(("exit", self.label))
            if self.behaviour == "fail to leave":
                raise Failure
            return self.behaviour == "suppress"

        async def __aenter__(self):
            await pause(("aenter", self.label))
            return self.__enter__()

        async def __aexit__(self, *details):
            await pause(("aexit", self.label))
            return self.__exit__()

    scope = {"probe": probe, "pause": pause, "Manager": Manager,
             "Failure": Failure}
    if isinstance(source, str):
        source = compile(source, "<generated>", "exec")
    exec(source, scope)
    running = scope["f"]()
    frame = getattr(running, "gi_frame", None) or running.cr_frame
    try:
        while True:
            if (label := running.send(None)) is not None:
                probe(label)
    except StopIteration:
        probe("returned")
    except Exception:
        probe("raised")


class Model:
    """What run() should report, by the rules of PEP 419.

    Each method returns how its statement ended: None, or "raise", "break",
    "continue" or "return".
    """

    def __init__(self, program):
        self.events = []
        self.count = 0
        outcome = self.block(program)
        self.probe("raised" if outcome == "raise" else "returned")

    def probe(self, label):
        self.events.append((label, self.count))

    def leave(self):
        self.count -= 1
        if self.count == 0:
            self.probe("hook")

    def block(self, statements):
        for statement in statements:
            if outcome := self.statement(*statement):
                return outcome
        return None

    def statement(self, kind, a, b=None, c=None, d=None):
        if kind in ("probe", "yield", "return value"):
            self.probe(a)
        if kind in ("with", "async with"):
            return self.with_items(kind == "async with", a, b)
        if kind in ("for", "while"):
            return self.loop(b)
        if kind == "if":
            return self.block(b) if a else None
        if kind == "finally":
            return self.finish(self.block(a), b)
        if kind in ("except", "except*"):
            outcome = self.block(a)
            return self.block(b) if outcome == "raise" else outcome
        if kind == "full try":
            outcome = self.block(a)
            if outcome in ("raise", None):
                outcome = self.block(b if outcome else c)
            return self.finish(outcome, d)
        return {"probe": None, "yield": None, "pass": None, "reraise": "raise",
                "return value": "return"}.get(kind, kind)

    def loop(self, body):
        for _ in range(2):
            outcome = self.block(body)
            if outcome not in (None, "continue"):
                return None if outcome == "break" else outcome
        return None

    def finish(self, outcome, finalbody):
        self.count += 1
        outcome = self.block(finalbody) or outcome
        self.leave()
        return outcome

    def with_items(self, is_async, items, body):
        if not items:
            return self.block(body)
        label, behaviour = items[0]
        self.region(label, ["item", *["aenter"] * is_async, "enter"])
        if behaviour in ("fail to enter", "skip"):
            return None if behaviour == "skip" else "raise"
        outcome = self.with_items(is_async, items[1:], body)
        self.region(label, [*["aexit"] * is_async, "exit"])
        if behaviour == "suppress" and outcome == "raise":
            return None
        return "raise" if behaviour == "fail to leave" else outcome

    def region(self, label, steps):
        self.count += 1
        for step in steps:
            self.probe((step, label))
        self.leave()


def trace_events(seed):
    """Return what a trace function sees of the program for seed."""
    events = []

    def trace(frame, event, arg):
        if frame.f_code.co_filename != "<generated>":
            return None
        events.append((event, frame.f_lineno))
        return trace

    source = render(*generate(seed))
    sys.settrace(trace)
    run(source, events, lambda frame: None)
    sys.settrace(None)
    return events
