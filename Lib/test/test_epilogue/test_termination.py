"""Graceful mode's termination, from the signal to the death."""

import os
import pickle
import shutil
import signal
import subprocess
import textwrap
import unittest

from test import support
from test.support import import_helper, os_helper
from test.support.script_helper import assert_python_failure, assert_python_ok

from .helpers import FOREVER
from .jobs import JobTestCase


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

    def test_limits(self):
        report = "from _epilogue import *; print(get_grace(), get_settle())"
        for options, variables, expected in [
            ([], {}, "10.0 0.05"),
            (["-X", "grace=3", "-X", "settle=0"], {}, "3.0 0.0"),
            ([], {"PYTHON_GRACE": "inf", "PYTHON_SETTLE": "1"}, "inf 1.0"),
            (["-X", "grace=3"], {"PYTHON_GRACE": "4"}, "3.0 0.05"),
            (["-X", "safe_interrupts=2"], {"PYTHON_GRACE": "4"}, "2.0 0.05"),
        ]:
            result = assert_python_ok(*options, "-c", report, **variables)
            self.assertEqual(result.out.decode().strip(), expected)

    def test_bad_limits(self):
        for name in "grace", "settle":
            variable = f"PYTHON_{name.upper()}"
            message = f"-X {name}=SECONDS and {variable} take".encode()
            for value in "soon", "-1", "nan", "8s":
                self.assertIn(message, assert_python_failure(
                    "-X", f"{name}={value}", "-c", "").err)
            self.assertIn(message, assert_python_failure("-X", name).err)
            self.assertIn(message, assert_python_failure(
                "-c", "", **{variable: "soon"}).err)
        for value in "-1", "float('inf')", "float('nan')":
            self.assertIn(b"settle must be", assert_python_failure(
                "-c", f"import sys; sys.set_graceful(True, {value})").err)

    def test_sitecustomize(self):
        folder = self.enterContext(os_helper.temp_dir())
        with open(os.path.join(folder, "sitecustomize.py"), "w") as file:
            file.write("import sys; sys.set_graceful(True)")
        result = assert_python_ok(
            "-c", "import sys; print(sys.get_graceful())", PYTHONPATH=folder)
        self.assertEqual(result.out.strip(), b"True")

    def test_terminated(self):
        exc = pickle.loads(pickle.dumps(signal.Terminated(signal.SIGHUP)))
        self.assertIsInstance(exc, SystemExit)
        self.assertIs(exc.signal, signal.SIGHUP)
        self.assertEqual(exc.code, 128 + signal.SIGHUP)
        self.assertIs(signal.Terminated().signal, signal.SIGTERM)
        self.assertRaises(ValueError, signal.Terminated, 0)


class TerminationTests(JobTestCase):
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

    def test_cleanup_is_not_cut_short(self):
        self.assertEqual(self.terminate("""
            try:
                pass
            finally:
                until_terminating()
                time.sleep(0.1)
                say("cleaned")
            block()
            """), ["cleaned"])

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

    def test_spawned_children_inherit_the_mode(self):
        result = assert_python_ok("-c", textwrap.dedent("""
            import multiprocessing, sys
            sys.set_graceful(True)
            multiprocessing.get_context("spawn").Process(target=exec, args=[
                "import sys; print(sys.get_graceful())"]).start()
            """))
        self.assertEqual(result.out.strip(), b"True")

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

    def test_needs_no_import_and_no_descriptor(self):
        self.assertEqual(self.terminate("""
            import resource
            def work():
                with cleaning("thread"):
                    armed.wait()
                    ready()
            armed = threading.Event()
            threading.Thread(target=work).start()
            atexit.register(say, "atexit")
            sys.meta_path.clear()
            resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
            armed.set()
            block()
            """), ["thread", "atexit"])


class ForceTests(JobTestCase):
    STUCK = """
        atexit.register(say, "atexit")
        def stuck():
            try:
                pass
            finally:
                until_terminating()
                say("holding")
                while not os.path.exists("gate"):
                    time.sleep(0.01)
                say("finished")
        with cleaning("outer"):
            stuck()
        """

    def test_last_call(self):
        self.assertEqual(
            self.terminate(self.STUCK, grace=2,
                           report=r"(?s)SIGTERM: last call.* in stuck"),
            ["holding", "outer", "atexit"])

    def test_last_call_reaches_a_thread_that_is_waited_for(self):
        self.assertEqual(self.terminate("""
            def work():
                with cleaning("thread"):
                    try:
                        ready()
                    finally:
                        block()
            atexit.register(say, "atexit")
            threading.Thread(target=work).start()
            block()
            """, grace=2, report=r"(?s)last call.* in work"),
            ["thread", "atexit"])

    def test_stuck_in_c(self):
        self.terminate("""
            import itertools
            def spin():
                writes = map(os.write, [1], [b"ready\\n"])
                any(itertools.chain(map(not_, writes),
                                    itertools.repeat(0)))
            from operator import not_
            spin()
            """, grace=0.3, report=r"(?s)the grace has run out.* in spin")

    def test_a_sender_that_asks_again_forces(self):
        (process := self.start(self.STUCK)).terminate()
        self.assertEqual(process.stdout.readline(), b"holding\n")
        for _ in support.sleeping_retry(FOREVER):
            process.terminate()
            if process.poll() is not None:
                break
        self.assertEqual(
            self.finish(process, report=r"(?s)sent again.* in stuck"), [])

    def test_another_sender_does_not(self):
        (process := self.start(self.STUCK)).terminate()
        self.assertEqual(process.stdout.readline(), b"holding\n")
        subprocess.check_call(["sh", "-c", f"sleep 0.1; kill {process.pid}"])
        (self.folder / "gate").touch()
        self.assertEqual(self.finish(process), ["finished", "outer", "atexit"])


class ArrangementTests(JobTestCase):
    """What a program or a library has arranged for the signal stands."""

    def test_dying_by_the_signal_from_its_handler(self):
        self.assertEqual(self.terminate("""
            def stop(signum, frame):
                say("handler")
                signal.signal(signum, signal.SIG_DFL)
                os.kill(os.getpid(), signum)
                say("survived")
            atexit.register(say, "atexit")
            signal.signal(signal.SIGTERM, stop)
            ready()
            """), ["handler"])

    def test_handler_that_is_put_back(self):
        self.assertEqual(self.terminate("""
            signal.signal(signal.SIGTERM, signal.signal(signal.SIGTERM, id))
            with cleaning("cleaned"):
                ready()
            """), ["cleaned"])

    def test_chained_handler(self):
        import_helper.import_module("ctypes")
        self.assertEqual(self.terminate("""
            import ctypes
            libc = ctypes.CDLL(None)
            libc.signal.restype = ctypes.CFUNCTYPE(
                None, ctypes.c_int, ctypes.c_long, ctypes.c_long)
            previous = libc.signal(signal.SIGTERM, ctypes.c_void_p(1))
            with cleaning("cleaned"):
                say("ready")
                previous(signal.SIGTERM, 1, 1)  # Neither is a pointer.
                block()
            """), ["cleaned"])

    def test_wakeup_fd(self):
        self.assertEqual(self.terminate("""
            reader, writer = os.pipe2(os.O_NONBLOCK)
            signal.set_wakeup_fd(writer)
            try:
                ready()
            finally:
                os.write(writer, b".")
                say(os.read(reader, 99).decode())
            """), ["."])

    def test_curses_restores_the_terminal(self):
        import_helper.import_module("curses")
        termios = import_helper.import_module("termios")
        window, terminal = os.openpty()
        self.addCleanup(os.close, window)
        self.addCleanup(os.close, terminal)
        process = self.launch("""
            import curses
            os.environ["TERM"] = "vt100"
            curses.initscr().refresh()
            curses.cbreak()
            os.write(2, b".")
            block()
            """, stdin=terminal, stdout=terminal)
        if process.stderr.read(1) != b".":
            self.skipTest("no terminfo")
        self.assertFalse(termios.tcgetattr(terminal)[3] & termios.ICANON)
        process.terminate()
        self.finish(process, status=1)  # As ncurses has it on stock.
        self.assertTrue(termios.tcgetattr(terminal)[3] & termios.ICANON)

    def test_resource_tracker_does_not_act_on_the_mode(self):
        import_helper.import_module("multiprocessing.shared_memory")
        self.assertEqual(self.run_job("""
            from multiprocessing import resource_tracker, shared_memory
            memory = shared_memory.SharedMemory(create=True, size=8)
            tracker = resource_tracker._resource_tracker._pid
            time.sleep(0.5)
            os.kill(tracker, signal.SIGHUP)
            os.waitpid(tracker, 0)
            shared_memory.SharedMemory(memory.name, track=False).unlink()
            say("intact")
            os._exit(0)
            """), ["intact"])


class ForkTests(JobTestCase):
    def stop_child(self, child):
        return self.run_job(f"""
            atexit.register(say, "atexit")
            def child():{textwrap.indent(textwrap.dedent(child), " " * 16)}
            reader, writer = os.pipe()
            with cleaning("parent"), open(1, "w", closefd=False) as buffered:
                buffered.write("buffer ")
                if (pid := os.fork()) == 0:
                    child()
                else:
                    os.read(reader, 1)
                    os.kill(pid, signal.SIGTERM)
                    say(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            """)

    PARENTS = ["-15", "buffer", "parent", "atexit"]

    def test_child_cleans_up_only_its_own(self):
        self.assertEqual(self.stop_child("""
            atexit.register(say, "own-atexit")
            with cleaning("own"):
                os.write(writer, b".")
                block()
            """), ["own", "own-atexit", *self.PARENTS])

    def test_child_that_swallows_it(self):
        self.assertEqual(self.stop_child("""
            try:
                os.write(writer, b".")
                block()
            except SystemExit:
                say("swallowed")
            """), ["swallowed", *self.PARENTS])

    def test_child_of_an_event_loop(self):
        self.assertEqual(self.run_job("""
            import asyncio, multiprocessing
            context = multiprocessing.get_context("fork")
            def work(started):
                with cleaning("child"):
                    started.set()
                    block()
            async def main():
                started = context.Event()
                (child := context.Process(target=work, args=[started])).start()
                started.wait()
                child.terminate()
                child.join()
                say(child.exitcode)
            asyncio.run(main())
            """), ["child", "-15"])

    def test_daemon_owns_everything(self):
        for forks in 1, 2:
            process = self.start(f"""
                def detach():
                    parent = os.getpid()
                    if os.fork():
                        os._exit(0)
                    while os.getppid() == parent:
                        time.sleep(0.01)
                atexit.register(say, "atexit")
                with cleaning("inherited"):
                    detach()
                    os.setsid()
                    if {forks} == 2:
                        detach()
                    say("ready")
                    say(os.getpid())
                    block()
                """)
            os.kill(int(process.stdout.readline()), signal.SIGTERM)
            self.assertEqual(self.finish(process, 0), ["inherited", "atexit"])
