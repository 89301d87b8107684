"""Safe interrupts in whole processes: options, terminals and shutdown."""

import os
import select
import signal
import subprocess
import sys
import textwrap
import unittest

from test import support
from test.support import import_helper, os_helper
from test.support.script_helper import assert_python_failure, assert_python_ok

REPORT = ("import sys, _epilogue; "
          "print(sys.get_safe_interrupts(), _epilogue.get_grace())")
NOTICE = "press Ctrl-C again"


def run(source):
    return assert_python_ok("-X", "safe_interrupts", "-c",
                            textwrap.dedent(source))


class OptionTests(unittest.TestCase):
    def test_switching_on(self):
        for options, variable, expected in [
            ([], "", "False 10.0"), ([], "0", "False 10.0"),
            ([], "1", "True 10.0"), (["-E"], "1", "False 10.0"),
            (["-X", "safe_interrupts"], "0", "True 10.0"),
            (["-X", "safe_interrupts=2.5"], "", "True 2.5"),
            (["-X", "safe_interrupts=inf"], "", "True inf"),
        ]:
            result = assert_python_ok(*options, "-c", REPORT,
                                      PYTHON_SAFE_INTERRUPTS=variable)
            self.assertEqual(result.out.decode().strip(), expected)

    def test_bad_values(self):
        for value in "soon", "-1", "nan", "":
            result = assert_python_failure("-X", f"safe_interrupts={value}",
                                           "-c", "pass")
            self.assertEqual(result.rc, 1)
            self.assertIn(b"-X safe_interrupts=SECONDS: the grace", result.err)
        result = assert_python_failure("-c", "", PYTHON_SAFE_INTERRUPTS="yes")
        self.assertIn(b"PYTHON_SAFE_INTERRUPTS must be 0 or 1", result.err)

    def test_help(self):
        self.assertIn(b"-X safe_interrupts[=SECONDS]:",
                      assert_python_ok("--help-xoptions").out)
        self.assertIn(b"PYTHON_SAFE_INTERRUPTS:",
                      assert_python_ok("--help-env").out)

    def test_multiprocessing_children_inherit(self):
        multiprocessing = import_helper.import_module("multiprocessing")
        result = assert_python_ok("-c", textwrap.dedent(f"""
            import multiprocessing, sys
            sys.set_safe_interrupts(True, 3, 2)
            for method in multiprocessing.get_all_start_methods():
                child = multiprocessing.get_context(method).Process(
                    target=exec,
                    args=[{REPORT!r} + "; print(_epilogue.get_patience())"])
                child.start()
                child.join()
            """))
        self.assertEqual(
            result.out.decode().splitlines(),
            ["True 3.0", "2.0"] * len(multiprocessing.get_all_start_methods()))

    def test_each_interpreter_has_its_own_state(self):
        import_helper.import_module("_interpreters")
        result = assert_python_ok("-c", textwrap.dedent('''
            import _interpreters, sys
            sys.set_safe_interrupts(True)
            sys.setcleanuphook(id)
            other = _interpreters.create()
            error = _interpreters.exec(other, """if True:
                import contextlib, sys
                print(sys.get_safe_interrupts(), sys.getcleanuphook())
                sys.setcleanuphook(lambda frame: None)
                with contextlib.contextmanager(lambda: iter(()))() as x:
                    pass
                print(x, memoryview(b"").__leave__(None), flush=True)
                """)
            _interpreters.destroy(other)
            print(error, sys.getcleanuphook() is id)
            '''), PYTHON_SAFE_INTERRUPTS="0")
        self.assertEqual(result.out.decode().splitlines(),
                         ["False None", "StatementSkipped None", "None True"])


class NeverLostTests(unittest.TestCase):
    PRELUDE = """
            import _thread, atexit, os, threading
            class Interrupted:
                def __del__(self):
                    send()
                    print("finished")
            send = _thread.interrupt_main
            """

    def test_in_the_last_statement(self):
        result = assert_python_failure(
            "-X", "safe_interrupts", "-c",
            textwrap.dedent(self.PRELUDE + "Interrupted()"))
        self.assertEqual(result.out.strip(), b"finished")
        self.assertEqual(result.rc, -signal.SIGINT)

    def test_at_shutdown(self):
        result = run(self.PRELUDE + "atexit.register([Interrupted()].clear)")
        self.assertEqual(result.out.strip(), b"finished")
        self.assertIn(b"KeyboardInterrupt", result.err)

    def test_atexit_callbacks_all_finish(self):
        result = run(self.PRELUDE + """
            atexit.register(print, "last")
            atexit.register(lambda: (send(), print("first")))
            """)
        self.assertEqual(result.out.split(), [b"first", b"last"])
        self.assertEqual(result.err.count(b"KeyboardInterrupt"), 1)

    def test_second_press_stops_an_atexit_callback(self):
        result = assert_python_failure(
            "-X", "safe_interrupts=inf", "-c",
            textwrap.dedent(self.PRELUDE + """
            atexit.register(lambda: (send(), any(iter(lambda: 0, 1))))
            raise KeyboardInterrupt
            """))
        self.assertIn(b"ignored in atexit callback", result.err)

    def test_at_thread_exit(self):
        import_helper.import_module("ctypes")
        result = run(self.PRELUDE + """
            import ctypes
            def send():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(_thread.get_ident()),
                    ctypes.py_object(LookupError))
            _thread.start_joinable_thread(Interrupted).join()
            """)
        self.assertEqual(result.out.strip(), b"finished")
        self.assertIn(b"LookupError", result.err)


# Their cleanup runs until the test opens a gate.  They poll it because, as on
# stock, a signal that comes just before a system call does not interrupt it.
SCRIPT = """
import select
def work():
    try:
        pass
    finally:
        print("<" + "cleaning>", flush=True)
        while not select.select([gate], [], [], 0.05)[0]:
            pass
        print("<" + "cleaned>", flush=True)
    print("<" + "carried on>", flush=True)
"""
ASYNC_SCRIPT = """
import asyncio, select
async def main():
    try:
        pass
    finally:
        print("<" + "cleaning>", flush=True)
        while not select.select([gate], [], [], 0)[0]:
            await asyncio.sleep(0.05)
        print("<" + "cleaned>", flush=True)
    await asyncio.sleep(0)
    print("<" + "carried on>", flush=True)
def work():
    asyncio.run(main())
"""


@unittest.skipUnless(sys.platform == "linux", "needs a pty and a timer")
@support.requires_subprocess()
class TerminalTests(unittest.TestCase):
    def start(self, script, *arguments, **environment):
        self.terminal, child = os.openpty()
        gate, self.gate = os.pipe()
        for descriptor in self.terminal, self.gate:
            self.addCleanup(os.close, descriptor)
        self.output = ""
        # A session leader's terminal is the first that it opens.
        source = (f"import os, signal; gate = {gate}\n"
                  f"os.close(os.open({os.ttyname(child)!r}, os.O_RDWR))\n"
                  f"signal.signal(signal.SIGINT, signal.default_int_handler)\n"
                  f"{script}")
        home = self.enterContext(os_helper.temp_dir())
        self.process = self.enterContext(subprocess.Popen(
            [sys.executable, "-X", "safe_interrupts=inf", *arguments, "-c",
             source], stdin=child, stdout=child, stderr=child, pass_fds=[gate],
            start_new_session=True,
            env={**os.environ, "HOME": home, "TERM": "xterm", **environment}))
        self.addCleanup(self.process.kill)
        os.close(child)
        os.close(gate)

    def expect(self, text):
        while text not in self.output:
            ready = select.select([self.terminal], [], [],
                                  support.SHORT_TIMEOUT)[0]
            try:
                data = os.read(self.terminal, 4096) if ready else b""
            except OSError:
                data = b""
            self.assertTrue(data, f"no {text!r} in {self.output!r}")
            self.output += data.decode(errors="replace")

    def press(self, twice):
        self.expect("<cleaning>")
        os.write(self.terminal, b"\x03")
        self.expect(NOTICE)
        if twice:
            os.write(self.terminal, b"\x03")
        else:
            os.write(self.gate, b".")
        self.expect("KeyboardInterrupt")
        self.assertEqual("<cleaned>" in self.output, not twice)
        self.assertNotIn("<carried on>", self.output)
        self.assertEqual(self.output.count(NOTICE), 1)

    def test_scripts(self):
        for script in SCRIPT, ASYNC_SCRIPT:
            for twice in False, True:
                with self.subTest(twice=twice, script=script):
                    self.start(script + "work()")
                    self.press(twice)
                    self.assertEqual(self.process.wait(support.SHORT_TIMEOUT),
                                     -signal.SIGINT)

    def test_repls(self):
        for basic in "", "1":
            for twice in False, True:
                with self.subTest(twice=twice, basic=basic):
                    self.start(SCRIPT, "-i", PYTHON_BASIC_REPL=basic)
                    self.expect(">>>")
                    os.write(self.terminal, b"work()\r")
                    self.press(twice)
                    self.output = self.output.partition("KeyboardInterrupt")[2]
                    self.expect(">>>")
                    os.write(self.terminal, b"os._exit(5)\r")
                    self.assertEqual(self.process.wait(support.SHORT_TIMEOUT),
                                     5)
