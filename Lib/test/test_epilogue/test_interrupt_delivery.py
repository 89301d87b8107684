"""A stop is never lost, counts once, and breaks nothing while it is held."""

import signal

from test.support import import_helper

from .jobs import JobTestCase

MODES = ["safe_interrupts", "graceful"]
PRESS = "signal.raise_signal(signal.SIGINT)"
# It comes from the kernel, as a terminal's does, before the call returns.
FROM_OUTSIDE = """
            import fcntl
            def send(signum):
                reader, writer = os.pipe()
                fcntl.fcntl(reader, fcntl.F_SETOWN, os.getpid())
                fcntl.fcntl(reader, fcntl.F_SETSIG, signum)
                fcntl.fcntl(reader, fcntl.F_SETFL, os.O_ASYNC)
                os.write(writer, b".")
"""


class DeliveryTests(JobTestCase):
    def check(self, source, *expected, **options):
        for mode in MODES:
            with self.subTest(mode):
                self.assertEqual(
                    self.run_job(source, -signal.SIGINT, "KeyboardInterrupt",
                                 mode=mode, **options), list(expected))

    def test_exec(self):
        self.check(f"""
            try:
                pass
            finally:
                {PRESS}
                os.execvp("echo", ["echo", "started"])
            """)

    def test_exec_after_sigterm_was_swallowed(self):
        self.assertEqual(self.terminate("""
            with contextlib.suppress(SystemExit):
                ready()
            os.execvp("echo", ["echo", "started"])
            """), [])

    def test_another_handlers_exception(self):
        self.check(f"""
            def expire(signum, frame):
                raise TimeoutError
            signal.signal(signal.SIGALRM, expire)
            try:
                pass
            finally:
                {PRESS}
                with contextlib.suppress(TimeoutError):
                    signal.setitimer(signal.ITIMER_REAL, 0.01)
                    block()
                say("cleaned")
            say("went-on")
            """, "cleaned")

    def test_ctypes_callback(self):
        import_helper.import_module("ctypes")
        self.check(f"""
            import ctypes
            ctypes.CFUNCTYPE(None)(lambda: {PRESS})()
            say("went-on")
            """)

    def test_sqlite_callback(self):
        import_helper.import_module("sqlite3")
        self.check(f"""
            import sqlite3
            database = sqlite3.connect(":memory:")
            database.create_function("press", 0, lambda: {PRESS})
            with contextlib.suppress(sqlite3.Error):
                database.execute("select press()")
            say("went-on")
            """)

    def test_forced_out_of_a_finalizer(self):
        self.check(f"""
            class Stuck:
                def __del__(self):
                    {PRESS}
                    block()
            Stuck()
            say("went-on")
            """, grace=0.05)

    def test_with_no_timer(self):
        for setup in (
            "signal.pthread_sigmask(signal.SIG_BLOCK, "
            "signal.valid_signals() - {signal.SIGINT})",
            "resource.setrlimit(resource.RLIMIT_SIGPENDING, (0, 0))",
        ):
            self.check(f"""
                import resource
                {setup}
                try:
                    pass
                finally:
                    {PRESS}
                    time.sleep(1e6)
                """, grace=1000)

    def test_protected_calls_are_not_woken(self):
        import_helper.import_module("ctypes")
        self.check(f"""
            import ctypes
            libc = ctypes.CDLL(None)
            def clean():
                try:
                    {PRESS}
                finally:
                    say(libc.usleep(700_000))
            try:
                pass
            finally:
                clean()
            """, "0", grace=1000, patience=0.05)

    def test_forwarded_press_counts_once(self):
        # On a stalled machine two presses are two, so it asks which they were.
        for mode in MODES:
            words = self.run_job(FROM_OUTSIDE + """
            for attempt in range(20):
                time.sleep(0.06)
                try:
                    try:
                        pass
                    finally:
                        send(signal.SIGINT)
                        send(signal.SIGINT)
                        say("cleaned")
                except KeyboardInterrupt:
                    say("stopped")
                    if attempt:
                        break
            """, mode=mode)
            self.assertIn("cleaned", words)
            self.assertEqual(words.count("stopped"), 2)

    def test_later_press_forces(self):
        self.check(FROM_OUTSIDE + """
            try:
                pass
            finally:
                send(signal.SIGINT)
                time.sleep(0.06)
                send(signal.SIGINT)
                say("cleaned")
            """)

    def test_soft_limit_is_held_by_setup_for_the_patience(self):
        self.assertEqual(self.run_job(FROM_OUTSIDE + """
            signal.signal(signal.SIGUSR1, signal.default_int_handler)
            @contextlib.contextmanager
            def connection():
                send(signal.SIGUSR1)
                yield block()
            with contextlib.suppress(KeyboardInterrupt), connection():
                pass
            say("handled")
            """, patience=0.05), ["handled"])

    def test_handler_waits_for_the_librarys_lock(self):
        for event in "threading", "multiprocessing":
            self.assertEqual(self.run_job(f"""
                import {event}
                sys.set_graceful(True, settle=1e6)
                signal.signal(signal.SIGALRM, lambda *ignored: stop.set())
                for turn in range(200):
                    stop = {event}.Event()
                    signal.setitimer(signal.ITIMER_REAL, (turn + 1) / 1e6)
                    while not stop.wait(0):
                        pass
                say("done")
                """), ["done"])

    def test_handler_sets_the_event_that_is_waited_for(self):
        self.assertEqual(self.run_job("""
            import multiprocessing
            stop = multiprocessing.Event()
            signal.signal(signal.SIGALRM, lambda *ignored: stop.set())
            signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
            say(stop.wait())
            signal.alarm(0)
            """), ["True"])

    def test_handler_shuts_an_executor_down(self):
        self.assertEqual(self.run_job("""
            from concurrent.futures import ThreadPoolExecutor
            sys.set_graceful(True, settle=1e6)
            signal.signal(signal.SIGALRM, lambda *ignored: executor.shutdown())
            for turn in range(50):
                executor = ThreadPoolExecutor(1)
                signal.setitimer(signal.ITIMER_REAL, (turn + 1) / 1e5)
                with contextlib.suppress(RuntimeError):
                    while True:
                        executor.submit(int)
            say("done")
            """), ["done"])

    def test_unittest_tears_down_after_ctrl_c(self):
        source = f"""
            import unittest
            class Test(unittest.TestCase):
                def runTest(self):
                    self.enterContext(cleaning("exit"))
                    {PRESS}
                def tearDown(self):
                    say("tearDown")
            test = Test()
            with contextlib.suppress(KeyboardInterrupt):
                test.run()
            say("stopped")
            os._exit(0)
            """
        self.assertEqual(self.run_job(source), ["tearDown", "exit", "stopped"])
        self.assertEqual(self.run_job(source, mode=None), ["stopped"])
