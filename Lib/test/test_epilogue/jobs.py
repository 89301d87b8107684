"""Run whole programs in a mode, and stop them with real signals.

No test here measures time.  The grace is infinite and the patience long unless
a test says otherwise, so a program that waits in vain never ends.
"""

import contextlib
import os
import pathlib
import signal
import subprocess
import sys
import textwrap
import unittest

from test import support
from test.support import os_helper, refleak_helper

from .helpers import FOREVER

PRELUDE = """
import atexit, contextlib, os, signal, sys, threading, time
from _epilogue import is_terminating
signal.signal(signal.SIGINT, signal.default_int_handler)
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
def until_terminating():
    say("ready")
    while not is_terminating():
        time.sleep(0.01)
"""


def _default_actions():
    for signum in signal.SIGHUP, signal.SIGINT:
        signal.signal(signum, signal.SIG_DFL)


@unittest.skipUnless(sys.platform == "linux", "needs POSIX timers and /proc")
@support.requires_subprocess()
class ProcessTestCase(unittest.TestCase):
    started = set()

    def setUp(self):
        # A hunt for leaks repeats each test, but cannot see into a child.
        if refleak_helper.hunting_for_refleaks() and self.id() in self.started:
            self.skipTest("it has run once")
        self.started.add(self.id())
        self.folder = pathlib.Path(self.enterContext(os_helper.temp_dir()))


class JobTestCase(ProcessTestCase):
    def launch(self, source, *, mode="graceful", grace="inf", patience=FOREVER,
               options=(), prefix=(), **arguments):
        """Start a program in a session of its own, in self.folder."""
        script = self.folder / "job.py"
        script.write_text(
            f"{PRELUDE}sys.set_safe_interrupts({bool(mode)}, float('{grace}'),"
            f" {patience})\n{textwrap.dedent(source)}")
        process = self.enterContext(subprocess.Popen(
            [*prefix, sys.executable, "-E", "-W", "ignore",
             *(["-X", mode] if mode else []), *options, script],
            cwd=self.folder, start_new_session=True, bufsize=0,
            preexec_fn=_default_actions,
            **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE,
               "stderr": subprocess.PIPE, **arguments}))
        self.addCleanup(self.sweep, process)
        return process

    @staticmethod
    def sweep(process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    def start(self, source, **options):
        process = self.launch(source, **options)
        if (line := process.stdout.readline()) != b"ready\n":
            self.sweep(process)
            self.fail(f"not ready: {line} {process.stderr.read().decode()}")
        return process

    def finish(self, process, status=-signal.SIGTERM, report=r"\A\Z"):
        """Return the words that were printed; stderr must match report."""
        out, err = process.communicate(timeout=FOREVER)
        self.assertRegex(err.decode(), report)
        self.assertEqual(process.returncode, status)
        return (out or b"").decode().split()

    def terminate(self, source, *, group=False, report=r"\A\Z", **options):
        process = self.start(source, **options)
        (os.killpg if group else os.kill)(process.pid, signal.SIGTERM)
        return self.finish(process, report=report)

    def run_job(self, source, status=0, report=r"\A\Z", **options):
        return self.finish(self.launch(source, **options), status, report)
