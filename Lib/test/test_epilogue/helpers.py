import _thread
import signal
import sys
import types
import unittest
from _epilogue import get_grace, get_patience

from test import support

# Enough runs for the interpreter to specialise a statement.
HOT = 100
# The generated tests are smaller where everything takes many times as long.
SLOW = support.Py_DEBUG or support.check_sanitizer(address=True)
# No test waits this long unless it fails.
FOREVER = support.SHORT_TIMEOUT


class Boom(Exception):
    pass


class Interrupt(BaseException):
    pass


@types.coroutine
def pause():
    yield


def drive(coroutine):
    """Run a coroutine that awaits nothing but pause()."""
    try:
        while True:
            coroutine.send(None)
    except StopIteration as stop:
        return stop.value


def code_objects(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


def count():
    """Return the caller's f_in_cleanup."""
    return sys._getframe(1).f_in_cleanup


def manager_class(**namespace):
    """Return a class with both kinds of enter, and these attributes."""
    async def aenter(self):
        return self

    return type("Manager", (), {"__enter__": lambda self: self,
                                "__aenter__": aenter, **namespace})


def set_mode(test, enabled, grace=10.0, patience=0.5):
    test.addCleanup(sys.set_safe_interrupts, sys.get_safe_interrupts(),
                    get_grace(), get_patience())
    sys.set_safe_interrupts(enabled, grace, patience)


def in_finally(body):
    try:
        pass
    finally:
        body()


def interrupt():
    """Have Interrupt arrive, as from a signal, before this returns."""
    _thread.interrupt_main(signal.SIGUSR1)


@unittest.skipUnless(hasattr(signal, "SIGUSR1"), "needs SIGUSR1")
class InterruptTestCase(unittest.TestCase):
    """Safe interrupts are on, and SIGUSR1 raises Interrupt."""

    def setUp(self):
        # No limit runs out because the machine is slow.
        set_mode(self, True, FOREVER, FOREVER)
        self.log = []
        self.handled = 0
        previous = signal.signal(signal.SIGUSR1, self.handler)
        self.addCleanup(signal.signal, signal.SIGUSR1, previous)

    def handler(self, signum, frame):
        self.handled += 1
        raise Interrupt(self.handled)

    def step(self, label="step"):
        interrupt()
        self.log.append(label)

    def check(self, function, *expected):
        """Check that function raises Interrupt, having logged expected."""
        self.log.clear()
        try:
            function()
        except Interrupt as exc:
            self.assertEqual(self.log, list(expected))
            return exc
        self.fail(f"no interrupt; the log is {self.log}")
