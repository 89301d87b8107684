"""Graceful mode's termination, with real processes and real signals."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import textwrap
import unittest

from test import support
from test.support import import_helper
from test.support.script_helper import assert_python_failure, assert_python_ok

from .helpers import FOREVER

PRELUDE = """
import atexit, contextlib, os, signal, sys, threading, time
def say(word):
    os.write(1, f"{word}\\n".encode())
@contextlib.contextmanager
def cleaning(word):
    try:
        yield
    finally:
        say(word)
def block():
    while True:  # A signal that comes just before a sleep does not end it.
        time.sleep(0.05)
def ready():
    say("ready")
    block()
"""


class SwitchTests(unittest.TestCase):
    def test_options(self):
        report = ("import sys; "
                  "print(sys.get_graceful(), sys.get_safe_interrupts())")
        for options, variable, expected in [
            ([], "0", False), ([], "1", True), (["-E"], "1", False),
            (["-X", "graceful"], "", True),
        ]:
            result = assert_python_ok(*options, "-c", report,
                                      PYTHON_GRACEFUL=variable,
                                      PYTHON_SAFE_INTERRUPTS="0")
            self.assertEqual(result.out.decode().split(), [str(expected)] * 2)
        result = assert_python_failure("-c", "", PYTHON_GRACEFUL="yes")
        self.assertIn(b"PYTHON_GRACEFUL must be 0 or 1", result.err)
        result = assert_python_failure("-X", "graceful=5", "-c", "")
        self.assertIn(b"-X graceful takes no value", result.err)
        self.assertIn(b"-X graceful:", assert_python_ok("--help-xoptions").out)

    def test_terminated(self):
        exc = pickle.loads(pickle.dumps(signal.Terminated(signal.SIGHUP)))
        self.assertIsInstance(exc, SystemExit)
        self.assertIs(exc.signal, signal.SIGHUP)
        self.assertEqual(exc.code, 128 + signal.SIGHUP)
        self.assertIs(signal.Terminated().signal, signal.SIGTERM)
        self.assertRaises(ValueError, signal.Terminated, 0)


@unittest.skipUnless(sys.platform == "linux", "needs POSIX timers")
@support.requires_subprocess()
class TerminationTests(unittest.TestCase):
    def start(self, source, grace="inf", prefix=()):
        process = self.enterContext(subprocess.Popen(
            [*prefix, sys.executable, "-X", "graceful", "-X",
             f"safe_interrupts={grace}", "-c",
             PRELUDE + textwrap.dedent(source)],
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
            stderr=subprocess.PIPE, bufsize=0))
        self.addCleanup(process.kill)
        self.assertEqual(process.stdout.readline(), b"ready\n")
        return process

    def finish(self, process, status=-signal.SIGTERM):
        out, err = process.communicate(timeout=FOREVER)
        self.assertEqual((process.returncode, err.decode()), (status, ""))
        return out.decode().split()

    def terminate(self, source, **options):
        (process := self.start(source, **options)).terminate()
        return self.finish(process)

    def test_order(self):
        for signum in signal.SIGTERM, signal.SIGHUP:
            process = self.start("""
                signal.signal(signal.SIGHUP, signal.SIG_DFL)
                assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
                def work():
                    with cleaning("thread"):
                        started.set()
                        block()
                started = threading.Event()
                threading.Thread(target=work).start()
                threading.Thread(target=signal.pause, daemon=True).start()
                started.wait()
                atexit.register(say, "atexit")
                unflushed = open(1, "w", closefd=False)
                unflushed.write("flushed")
                try:
                    ready()
                except signal.Terminated as exc:
                    say(exc.signal.name)
                    raise
                """)
            process.send_signal(signum)
            self.assertEqual(self.finish(process, -signum),
                             [signum.name, "thread", "atexit", "flushed"])

    def test_blocked_threads(self):
        # The signal finds the main thread in the program, in threading's
        # exit callbacks, and waiting for the other threads.
        for main in ("ready()", "threading._register_atexit(say, 'ready')",
                     "threading.Timer(0.3, say, ['ready']).start()"):
            words = self.terminate(f"""
                import queue, socket
                (lock := threading.Lock()).acquire()
                pair = socket.socketpair()
                atexit.register(lambda: [end.close() for end in pair])
                waits = dict(lock=lock.acquire, sleep=lambda: time.sleep(1e6),
                             socket=lambda: pair[0].recv(1),
                             queue=queue.SimpleQueue().get,
                             spin=lambda: sum(1 for _ in iter(int, 1)))
                barrier = threading.Barrier(len(waits) + 1)
                def work(name):
                    with cleaning(name):
                        barrier.wait()
                        waits[name]()
                for name in waits:
                    threading.Thread(target=work, args=[name]).start()
                barrier.wait()
                {main}
                """)
            self.assertEqual({*words} - {"ready"},
                             {"lock", "sleep", "socket", "queue", "spin"})

    def test_cleanup_is_not_cut_short(self):
        self.assertEqual(self.terminate("""
            try:
                pass
            finally:
                say("ready")
                while not __import__("_epilogue").is_terminating():
                    time.sleep(0.01)
                time.sleep(0.1)
                say("cleaned")
            block()
            """), ["cleaned"])

    def test_asyncio_run_cancels_first(self):
        for ending in "raise", "pass":
            self.assertEqual(self.terminate(f"""
                import asyncio
                async def main():
                    try:
                        say("ready")
                        await asyncio.Future()
                    except asyncio.CancelledError:
                        await asyncio.sleep(0.01)
                        say("cancelled")
                        {ending}
                with cleaning("outer"):
                    asyncio.run(main())
                    say("carried-on")
                """), ["cancelled", "outer"])

    def test_executors(self):
        for executor in ("ThreadPoolExecutor(2)",
                         "ProcessPoolExecutor(2, get_context('fork'))"):
            self.assertEqual(self.terminate(f"""
                from concurrent.futures import *
                from multiprocessing import get_context
                def work():
                    with cleaning("worker"):
                        os.write(writer, b".")
                        block()
                reader, writer = os.pipe()
                with cleaning("main"), {executor} as executor:
                    executor.submit(work)
                    os.read(reader, 1)
                    ready()
                """), ["main", "worker"])

    def test_a_signal_that_misses_the_system_call(self):
        # Another thread gets it, once the main one has let go of the GIL.
        self.assertEqual(self.terminate("""
            sys.setswitchinterval(1000)
            start = threading.Lock()
            start.acquire()
            threading.Thread(target=lambda: start.acquire() and ready(),
                             daemon=True).start()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            with cleaning("main"):
                start.release()
                threading.Event().wait()
            """), ["main"])

    def test_cleanup_is_not_woken(self):
        import_helper.import_module("ctypes")
        self.assertEqual(self.terminate("""
            import ctypes
            try:
                ready()
            finally:
                say(ctypes.CDLL(None).usleep(200_000))
            """), ["0"])

    def test_pool_terminate(self):
        process = self.start("""
            import multiprocessing
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
            def work():
                with cleaning("worker"):
                    ready()
            with multiprocessing.get_context("fork").Pool(2) as pool:
                workers = multiprocessing.active_children()
                pool.apply_async(work)
                signal.sigwait([signal.SIGUSR1])
            say(min(worker.exitcode for worker in workers))
            """)
        process.send_signal(signal.SIGUSR1)
        self.assertEqual(self.finish(process, 0), ["worker", "-15"])

    def test_child_process_may_outlive_it(self):
        self.assertEqual(self.terminate("""
            import multiprocessing
            def child():
                say("ready")
                multiprocessing.parent_process().join()
                say("survived")
            multiprocessing.get_context("fork").Process(target=child).start()
            block()
            """), ["survived"])

    def test_spawned_children_inherit_the_mode(self):
        result = assert_python_ok("-c", textwrap.dedent("""
            import multiprocessing, sys
            sys.set_graceful(True)
            multiprocessing.get_context("spawn").Process(target=exec, args=[
                "import sys; print(sys.get_graceful())"]).start()
            """))
        self.assertEqual(result.out.strip(), b"True")

    def test_subprocess(self):
        self.assertEqual(self.terminate("""
            import subprocess
            with cleaning("main"):
                subprocess.run(["sh", "-c", "echo ready; exec sleep 1000"])
            """), ["main"])

    def test_own_handler_is_left_alone(self):
        (process := self.start("""
            signal.signal(signal.SIGTERM, lambda *args: sys.exit(3))
            ready()
            """)).terminate()
        self.finish(process, 3)

    def test_switched_off(self):
        for switch in "set_graceful", "set_safe_interrupts":
            self.assertEqual(self.terminate(f"""
                sys.{switch}(False)
                with cleaning("cleaned"):
                    ready()
                """), [])

    @unittest.skipUnless(shutil.which("nohup"), "needs nohup")
    def test_nohup(self):
        process = self.start("ready()", prefix=["nohup"])
        process.send_signal(signal.SIGHUP)
        process.terminate()
        self.finish(process)

    SWALLOWS = """
        word = "ready"
        while True:
            try:
                say(word)
                block()
            except BaseException:
                word = "swallowed"
        """

    def test_swallowed(self):
        self.assertLessEqual({*self.terminate(self.SWALLOWS, grace=0.3)},
                             {"swallowed"})

    def test_second_signal(self):
        (process := self.start(self.SWALLOWS)).terminate()
        self.assertEqual(process.stdout.readline(), b"swallowed\n")
        for _ in support.sleeping_retry(FOREVER):
            process.terminate()
            if process.poll() is not None:
                break
        self.finish(process)

    def test_stuck_in_c(self):
        self.terminate("""
            import itertools
            say("ready")
            any(itertools.repeat(0))
            """, grace=0.3)

    def test_process_one(self):
        prefix = ["unshare", "--pid", "--fork", "--kill-child"]
        if not shutil.which("unshare") or subprocess.call(
                [*prefix, "true"], stderr=subprocess.DEVNULL):
            self.skipTest("cannot make a PID namespace")
        process = self.start("""
            assert os.getpid() == 1
            with cleaning("cleaned"):
                ready()
            """, prefix=prefix)
        with open(f"/proc/{process.pid}/task/{process.pid}/children") as file:
            os.kill(int(file.read()), signal.SIGTERM)
        self.assertEqual(self.finish(process, 128 + signal.SIGTERM),
                         ["cleaned"])
