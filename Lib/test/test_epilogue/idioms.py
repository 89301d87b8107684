"""Ways to take and release a resource, for the tests and for "make storm".

Each idiom sets something up and returns two functions: one that uses it once,
and one that says whether it was left taken.  This also runs on stock CPython.
"""

import contextlib
import queue
import threading

IDIOMS = {}


def idiom(label):
    def register(function):
        IDIOMS[label] = function
        return function
    return register


def using(manager, lock):
    def use():
        with manager:
            len("")
    return use, lock.locked


@idiom("with lock (C)")
def c_lock():
    lock = threading.Lock()
    return using(lock, lock)


class Manager:
    def __init__(self, lock):
        self.lock = lock

    def __enter__(self):
        self.lock.acquire()

    def __exit__(self, *details):
        self.lock.release()

    async def __aenter__(self):
        self.lock.acquire()

    async def __aexit__(self, *details):
        self.lock.release()


@idiom("Python __enter__/__exit__")
def python_manager():
    lock = threading.Lock()
    return using(Manager(lock), lock)


@idiom("acquired in the with expression")
def in_expression():
    lock = threading.Lock()

    class Acquired:
        def __init__(self):
            lock.acquire()
            self.close = lock.release

    def use():
        with contextlib.closing(Acquired()):
            len("")
    return use, lock.locked


@idiom("@contextmanager")
def generator():
    lock = threading.Lock()

    @contextlib.contextmanager
    def locked():
        lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def use():
        with locked():
            len("")
    return use, lock.locked


@idiom("ExitStack.enter_context")
def exit_stack():
    lock = threading.Lock()

    def use():
        with contextlib.ExitStack() as stack:
            stack.enter_context(lock)
            len("")
    return use, lock.locked


@idiom("with threading.Condition")
def condition():
    lock = threading.Lock()
    return using(threading.Condition(lock), lock)


@idiom("queue.Queue put and get")
def put_and_get():
    items = queue.Queue()

    def use():
        items.put(1)
        items.get()
    return use, items.mutex.locked


@idiom("acquire(), then try/finally")
def acquire_then_try():
    lock = threading.Lock()

    def use():
        lock.acquire()
        try:
            len("")
        finally:
            lock.release()
    return use, lock.locked


@idiom("with lock: while not stop")
def while_loop():
    lock = threading.Lock()

    def use():
        remaining = 20
        with lock:
            while remaining:
                remaining -= 1
    return use, lock.locked


@idiom("async with")
def async_with():
    lock = threading.Lock()
    manager = Manager(lock)

    async def coroutine():
        async with manager:
            len("")

    def use():
        for _ in coroutine().__await__():
            pass
    return use, lock.locked
