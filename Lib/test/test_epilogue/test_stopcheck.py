"""python -m stopcheck"""

import json
import os
import shlex
import signal
import subprocess
import sys
import textwrap

from .helpers import FOREVER
from .jobs import PRELUDE, ProcessTestCase


class StopcheckTests(ProcessTestCase):
    def start(self, *arguments, **variables):
        return self.enterContext(subprocess.Popen(
            [sys.executable, "-m", "stopcheck", *arguments], cwd=self.folder,
            env=os.environ | variables, text=True, stdout=subprocess.PIPE,
            stderr=subprocess.PIPE))

    def finish(self, process, status):
        out, err = process.communicate(timeout=4 * FOREVER)
        self.assertEqual(process.returncode, status, out + err)
        return out + err

    def job(self, source, *options):
        (self.folder / "job.py").write_text(PRELUDE + textwrap.dedent(source))
        return ["--trials=2", "--ready=ready", "--within=0.01", *options, "--",
                sys.executable, "job.py"]

    def summary(self, source, status, *options, **variables):
        return json.loads(self.finish(self.start(
            *self.job(source, "--json", *options), **variables), status))

    def assert_gone(self, name):
        for pid in (self.folder / name).read_text().split():
            self.assertFalse(os.path.exists(f"/proc/{pid}"))

    def test_program_that_the_mode_helps(self):
        text = self.finish(self.start(*self.job("""
            import tempfile
            with tempfile.TemporaryDirectory():
                ready()
            """)), 0)
        self.assertRegex(text, r"files left in TMPDIR +2 +0\n")
        self.assertRegex(text, r"SIGTERM +2 +2\n")
        self.assertIn("no worse, and has fewer files left", text)
        again = shlex.split(text.splitlines()[-1])[3:]
        self.assertIn("in 1 trials", self.finish(self.start(*again), 0))

    def test_program_that_the_mode_harms(self):
        summary = self.summary("""
            try:
                open("part", "w").close()
                ready()
            finally:
                os.replace("part", "result")
            """, 1, "--setup=rm -f result", "--check=! ls result")
        self.assertEqual([summary[side]["failed_checks"]
                          for side in ("off", "graceful")], [0, 2])
        self.assertIn("more failed checks (2 against 0)", summary["verdict"])
        for pair in summary["outcomes"]:
            self.assertEqual(pair["off"]["instant"],
                             pair["graceful"]["instant"])

    def test_forced_stop_says_where(self):
        summary = self.summary("""
            try:
                pass
            finally:
                ready()
            """, 1, "--trials=1", PYTHON_GRACE="2")
        self.assertEqual(summary["graceful"]["forced_stops"], 1)
        self.assertRegex(*summary["graceful"]["stuck_at"], r"job.py:\d+ in ")

    def test_what_is_left_running_is_counted_and_ended(self):
        summary = self.summary("""
            import subprocess
            daemon = subprocess.Popen(["sleep", "600"], start_new_session=True)
            with open("pids", "a") as file:
                print(daemon.pid, file=file)
            ready()
            """, 0, "--trials=1", "--group",
            "--setup=sleep 600 & echo $! >>pids")
        self.assertEqual(summary["graceful"]["process_names"], {"sleep": 1})
        self.assert_gone("pids")

    def test_command_that_prints_without_end_and_never_stops(self):
        summary = self.summary("""
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            while True:
                say("ready" * 1000)
            """, 0, "--trials=1", PYTHON_GRACE="0")
        self.assertEqual(summary["off"]["statuses"], {"hung": 1})

    def test_interrupted_it_leaves_nothing_running(self):
        os.mkfifo(self.folder / "fifo")
        for signum, status in (signal.SIGTERM, -15), (signal.SIGHUP, -1):
            self.addCleanup(signal.signal, signum,
                            signal.signal(signum, signal.SIG_DFL))
            process = self.start("--at=600", "--", "sh", "-c",
                                 "sleep 600 & echo $$ $! >pids; : >fifo; wait")
            (self.folder / "fifo").read_bytes()
            process.send_signal(signum)
            self.assertEqual(self.finish(process, status), "")
            self.assert_gone("pids")

    def test_arguments_pass_through_no_shell(self):
        arguments = ["$HOME; *", "--", "--json"]
        self.finish(self.start(*self.job(
            f"assert sys.argv[1:] == {arguments}; ready()"), *arguments), 0)

    def test_what_it_cannot_try(self):
        python = sys.executable
        for arguments, message in [
            ([], "name a command"),
            (["--signal=NONE", "x"], "not a signal"),
            (["--trials=0", "x"], "not a positive number"),
            (["--within=nan", "x"], "not a number of seconds"),
            (["./absent"], "cannot run './absent'"),
            (["--setup=echo why; false", "true"], "--setup failed.*why"),
            (["--ready=up", "echo", "down"], "never ready.*status 0.*down"),
            (["--ready=up", "--timeout=0", "sleep", "600"], "never ready"),
            (["--at=600", "--trials=1", python, "-c", ""], "ended before"),
            (["--within=0.01", "sleep", "600"], "never ran the command"),
            ([python, "-Ec", ""], "never ran the command"),
            (["--at=600", python, "-Xgraceful", "-c", ""], "on itself"),
        ]:
            with self.subTest(arguments):
                self.assertRegex(self.finish(self.start(*arguments), 2),
                                 message)
