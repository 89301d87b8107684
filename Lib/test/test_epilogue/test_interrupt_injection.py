"""Interrupt each idiom and library case at every point in turn."""

import _thread
import concurrent.futures
import contextlib
import dis
import http.cookiejar
import importlib._bootstrap
import itertools
import logging
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import types
import warnings
import weakref
from unittest import mock

from test import support
from test.support import import_helper, os_helper, threading_helper

from .helpers import FOREVER, Interrupt, InterruptTestCase, drive
from .idioms import IDIOMS, Manager

# A signal that is pending at one of these is still pending at the next.
QUIET = {opcode for name, opcode in dis.opmap.items()
         if name.startswith(("LOAD_", "STORE_FAST", "POP_", "PUSH_NULL"))}
TOOL = 4


def run_with_signal_at(point, function):
    """Call function with a signal pending from its point-th instruction on.

    The interpreter takes it at its next opportunity, so trying each point
    tries each opportunity.  Return whether the point was reached, and the
    number of interrupts that arrived.
    """
    monitoring, thread = sys.monitoring, _thread.get_ident()
    counter, sent, process = itertools.count(), [], os.getpid()
    send = map(_thread.interrupt_main, [signal.SIGUSR1])

    def at_instruction(code, offset):
        if (code is not own and _thread.get_ident() == thread
                and os.getpid() == process
                and code.co_code[offset] not in QUIET
                and next(counter) == point):
            monitoring.set_events(TOOL, 0)
            sent[:] = send  # Unlike a call, this does not check for signals.

    own = run_with_signal_at.__code__
    monitoring.register_callback(TOOL, monitoring.events.INSTRUCTION,
                                 at_instruction)
    monitoring.set_events(TOOL, monitoring.events.INSTRUCTION)
    arrived = 0
    try:
        function()
        monitoring.set_events(TOOL, 0)
    except Interrupt:
        arrived += 1
    try:
        monitoring.set_events(TOOL, 0)
        len(sent)
    except Interrupt:
        arrived += 1
    monitoring.register_callback(TOOL, monitoring.events.INSTRUCTION, None)
    return bool(sent), arrived


class InjectionTests(InterruptTestCase):
    def setUp(self):
        super().setUp()
        sys.monitoring.use_tool_id(TOOL, "injection")
        self.addCleanup(sys.monitoring.free_tool_id, TOOL)
        self.addCleanup(sys.monitoring.set_events, TOOL, 0)
        # An interrupt may come between making a coroutine and starting it.
        self.enterContext(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")

    def leaks(self, idiom):
        """Return the points at which an interrupt leaks the resource."""
        leaks = []
        for point in itertools.count():
            use, is_taken = idiom()
            self.handled = 0
            reached, arrived = run_with_signal_at(point, use)
            self.assertEqual((arrived, self.handled), (reached, reached),
                             f"at point {point}")
            if is_taken():
                leaks.append(point)
            if not reached:
                self.assertGreater(point, 2)
                return leaks

    def check_safe(self, idiom):
        self.assertEqual(self.leaks(idiom), [])

    def test_idioms(self):
        for label, idiom in IDIOMS.items():
            with self.subTest(label):
                self.check_safe(idiom)

    def test_injection_finds_leaks_with_the_mode_off(self):
        sys.set_safe_interrupts(False)
        safe = [label for label, idiom in IDIOMS.items()
                if not self.leaks(idiom)]
        self.assertEqual(safe, ["with lock (C)", "with lock: while not stop"])

    def test_exit_stacks(self):
        def idiom(use):
            locks = [threading.Lock() for _ in range(2)]
            return (lambda: use(*map(Manager, locks)),
                    lambda: any(lock.locked() for lock in locks))

        def moved(*managers):
            with contextlib.ExitStack() as stack:
                for manager in managers:
                    stack.enter_context(manager)
                with stack.pop_all() as other:
                    other.close()

        async def asynchronous(first, second):
            async with contextlib.AsyncExitStack() as stack:
                await stack.enter_async_context(first)
                stack.enter_context(second)
                await stack.aclose()

        self.check_safe(lambda: idiom(moved))
        self.check_safe(lambda: idiom(lambda *m: drive(asynchronous(*m))))

    def test_condition_wait(self):
        def idiom(make):
            condition = threading.Condition(lock := make())

            def use():
                with condition:
                    condition.wait(0)
                    condition.notify_all()
            return use, lambda: "unlocked" not in repr(lock) or bool(
                condition._waiters)

        for make in threading.Lock, threading.RLock, threading._PyRLock:
            self.check_safe(lambda: idiom(make))  # noqa: B023

    def test_acquire_written_in_python(self):
        def idiom(lock, is_taken):
            def use():
                lock.acquire()
                try:
                    len("")
                finally:
                    lock.release()
            return use, lambda: is_taken(lock)

        self.check_safe(lambda: idiom(threading.BoundedSemaphore(),
                                      lambda lock: lock._value != 1))
        self.check_safe(lambda: idiom(threading._PyRLock(),
                                      lambda lock: lock._block.locked()))
        self.check_safe(lambda: idiom(logging.Handler(),
                                      lambda lock: lock.lock._is_owned()))

    def test_queue_stays_consistent(self):
        def idiom():
            items = queue.Queue()
            return (lambda: items.put(1),
                    lambda: items.qsize() != items.unfinished_tasks)
        self.check_safe(idiom)

    def test_tempfile(self):
        directory = self.enterContext(os_helper.temp_dir())
        tempfile.mkdtemp(dir=directory)  # Do its first-time work.
        shutil.rmtree(os.path.join(directory, *os.listdir(directory)))

        def managed(make):
            with make(dir=directory):
                pass

        def by_hand():
            descriptor, name = tempfile.mkstemp(dir=directory)
            try:
                pass
            finally:
                os.close(descriptor)
                os.unlink(name)

        for use in (lambda: managed(tempfile.NamedTemporaryFile),
                    lambda: managed(tempfile.TemporaryDirectory), by_hand):
            self.check_safe(
                lambda use=use: (use, lambda: os.listdir(directory)))

    def test_module_locks(self):
        def idiom(use):
            lock = importlib._bootstrap._get_module_lock("absent")
            return use, lambda: lock.count or importlib._imp.lock_held()

        def find():
            with importlib._bootstrap._ModuleLockManager("absent"):
                pass

        self.check_safe(lambda: idiom(find))
        self.check_safe(lambda: idiom(
            lambda: importlib._bootstrap._lock_unlock_module("absent")))

    def test_logging_and_cookiejar(self):
        def handler():
            handler = logging.Handler()
            handler.emit = id
            record = logging.makeLogRecord({})
            return (lambda: (handler.handle(record),
                             logging.shutdown([weakref.ref(handler)])),
                    handler.lock._is_owned)

        def jar():
            jar = http.cookiejar.CookieJar()
            return jar.clear_expired_cookies, jar._cookies_lock._is_owned

        self.check_safe(handler)
        self.check_safe(jar)

    def test_futures_wait(self):
        def idiom():
            futures = [concurrent.futures.Future() for _ in range(2)]
            for future in futures:
                future.set_result(None)
            return (lambda: concurrent.futures.wait(futures),
                    lambda: any(f._condition._is_owned() for f in futures))
        self.check_safe(idiom)

    @threading_helper.requires_working_threading()
    def test_executor_knows_its_threads(self):
        def idiom():
            executor = concurrent.futures.ThreadPoolExecutor()
            before = threading.active_count()

            def is_taken():
                executor.shutdown()
                return threading.active_count() != before
            return lambda: executor.submit(int), is_taken
        self.check_safe(idiom)

    @threading_helper.requires_working_threading()
    def test_thread_is_started_or_forgotten(self):
        def idiom():
            thread = threading.Thread()

            def is_taken():
                if thread._started.is_set():
                    thread.join()
                return thread in threading.enumerate()
            return thread.start, is_taken
        self.check_safe(idiom)

    def test_barrier(self):
        def idiom():
            barrier = threading.Barrier(1)
            return barrier.wait, lambda: (
                barrier._count or barrier._state or barrier._cond._is_owned())
        self.check_safe(idiom)

    @support.requires_fork()
    def test_popen_keeps_the_exit_status(self):
        def idiom(use):
            process = subprocess.Popen("exit 3", shell=True)
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            return (lambda: use(process),
                    lambda: process._waitpid_lock.locked()
                    or process.wait() != 3)

        for use in (subprocess.Popen.poll, subprocess.Popen.wait,
                    lambda process: process.wait(1)):
            self.check_safe(lambda: idiom(use))  # noqa: B023

    def check_descriptors(self, prepare):
        def idiom():
            use = prepare()
            before = os_helper.fd_count()
            return use, lambda: os_helper.fd_count() != before
        self.check_safe(idiom)

    def test_walking_trees(self):
        top = os.path.join(self.enterContext(os_helper.temp_dir()), "top")

        def prepare(use):
            os.makedirs(os.path.join(top, "inner"), exist_ok=True)
            os_helper.create_empty_file(os.path.join(top, "file"))
            return lambda: use(top)

        def walk(top):
            with contextlib.closing(os.fwalk(top)) as steps:
                list(steps)

        warnings.filterwarnings("ignore", "unclosed scandir")
        self.check_descriptors(lambda: prepare(shutil.rmtree))
        self.check_descriptors(lambda: prepare(walk))

    @support.requires_working_socket()
    def test_sockets(self):
        def use():
            with server.accept()[0] as accepted, accepted.dup():
                pass

        def prepare():
            socket.create_connection(server.getsockname()).close()
            return use

        server = self.enterContext(socket.create_server(("127.0.0.1", 0),
                                                        backlog=1000))
        self.check_descriptors(prepare)

    def test_mock_patch(self):
        def by_hand(patcher):
            patcher.start()
            try:
                len("")
            finally:
                patcher.stop()

        def idiom(make, use):
            target = types.SimpleNamespace(name=1)
            patcher = make(target)
            return lambda: use(patcher), lambda: (
                target.name != 1 or patcher in mock._patch._active_patches)

        for make in (lambda target: mock.patch.object(target, "name", 2),
                     lambda target: mock.patch.dict(vars(target), name=2)):
            for use in by_hand, lambda patcher: patcher(lambda: len(""))():
                self.check_safe(lambda: idiom(make, use))  # noqa: B023

    @support.requires_fork()
    def test_run_leaves_no_child_and_does_not_wait(self):
        def use():
            with contextlib.suppress(subprocess.TimeoutExpired):
                subprocess.run(["/bin/sleep", str(100 * FOREVER)], timeout=0)

        def is_taken():
            with contextlib.suppress(ChildProcessError):
                return os.waitpid(-1, os.WNOHANG)

        support.reap_children()
        self.check_descriptors(lambda: use)
        self.check_safe(lambda: (use, is_taken))

    @support.requires_fork()
    def test_process_is_started_or_forgotten(self):
        multiprocessing = import_helper.import_module("multiprocessing")
        context = multiprocessing.get_context("fork")

        def idiom():
            process = context.Process(target=os._exit, args=[3])
            before = os_helper.fd_count()

            def is_taken():
                if process.pid is not None:
                    process.join()
                    self.assertEqual(process.exitcode, 3)
                process.close()
                with contextlib.suppress(ChildProcessError):
                    return os.waitpid(-1, os.WNOHANG)
                return os_helper.fd_count() != before
            return lambda: (process.start(), process.join()), is_taken

        (first := context.Process()).start()  # Do the imports.
        first.join()
        self.check_safe(idiom)

    @support.requires_fork()
    def test_multiprocessing(self):
        import_helper.import_module("multiprocessing.synchronize")
        context = import_helper.import_module("multiprocessing").get_context(
            "fork")

        def condition():
            condition = context.Condition()

            def use():
                with condition:
                    condition.wait(0)
            return use, lambda: (
                condition._lock._semlock._is_mine()
                or condition._sleeping_count.get_value()
                != condition._woken_count.get_value())

        def event():
            event = context.Event()
            event.set()
            return (lambda: (event.is_set(), event.wait(), event.set()),
                    lambda: not event.is_set())

        def slots():
            items = context.Queue(1)

            def is_taken():
                # Either the item is there, or its slot is free.
                try:
                    if items.full():
                        items.get(timeout=support.SHORT_TIMEOUT)
                finally:
                    items.close()
                    items.join_thread()
                return items._rlock._semlock._is_mine()
            items.put(0)
            items._poll(None)
            return lambda: (items.get(), items.put(1)), is_taken

        for idiom in condition, event, slots:
            self.check_safe(idiom)
