"""Settling ends at each fence: in a pipeline, a process group and a task.

The time to settle is endless here, so only a fence delivers the interrupt in
time for the program not to say that it went on.
"""

import os
import signal
import textwrap

from .jobs import JobTestCase

# The program has got the signal when arrive() returns.
PRELUDE = """
import asyncio, select, socket, subprocess
sys.set_graceful(True, settle=1e6)
def interrupt(signum, frame):
    handled.append(signum)
    raise KeyboardInterrupt
handled = []
signal.signal(signal.SIGINT, interrupt)
def arrive():
    say("ready")
    while not (handled or is_terminating()):
        pass
"""
IN_FUNCTION = """
def job():
{}
try:
    job()
    say("returned")
except KeyboardInterrupt:
    say("stopped")
"""
IN_TASK = """
async def job():
{}
async def main():
    try:
        await job()
        say("returned")
    except KeyboardInterrupt:
        say("stopped")
asyncio.run(main())
"""
CHILD = "child = subprocess.Popen(['sleep', '1000'], {})"

# What is set up before the signal, and the call that is a fence.
RESULTS = {
    "end of a pipe": (CHILD.format("stdout=-1"), "child.stdout.read()"),
    "readv": (CHILD.format("stdout=-1"),
              "os.readv(child.stdout.fileno(), [bytearray(1)])"),
    "end of a socket": (
        f"ours, theirs = socket.socketpair(); {CHILD.format('stdin=theirs')}; "
        "theirs.close()", "ours.recv(1)"),
    "broken pipe": (CHILD.format("stdin=-1"),
                    "os.write(child.stdin.fileno(), b'.' * 10**7); "
                    "os.write(child.stdin.fileno(), b'.')"),
    "terminal": (f"window, tty = os.openpty(); {CHILD.format('stdin=tty')}; "
                 "os.close(tty)", "os.read(window, 1)"),
    "hang-up": (CHILD.format("stdout=-1")
                + "; poll = select.poll(); poll.register(child.stdout)",
                "poll.poll()"),
    "wait()": (CHILD.format(""), "child.wait()"),
    "waitpid": (CHILD.format(""), "os.waitpid(child.pid, 0)"),
    "wait4": (CHILD.format(""), "os.wait4(child.pid, 0)"),
    "waitid": (CHILD.format(""), "os.waitid(os.P_ALL, 0, os.WEXITED)"),
}
STARTS = ["subprocess.run(['echo', 'started'])",
          "os.system('echo started')",
          "os.posix_spawnp('echo', ['echo', 'started'], {})",
          "os.fork()", "os.execvp('echo', ['echo', 'started'])", "os._exit(0)"]
SIGNALS = ["signal.alarm(0)", "signal.setitimer(signal.ITIMER_REAL, 0)",
           "signal.signal(signal.SIGUSR1, id)",
           "signal.pthread_sigmask(signal.SIG_BLOCK, [])"]


class FenceTests(JobTestCase):
    def check(self, body, places=(IN_FUNCTION, IN_TASK), expected=()):
        body = textwrap.indent(textwrap.dedent(body), "    ")
        for place in places:
            with self.subTest(body, in_task=place is IN_TASK):
                process = self.start(PRELUDE + place.format(body))
                os.killpg(process.pid, signal.SIGINT)
                self.assertEqual(self.finish(process, 0),
                                 [*expected, "stopped"])

    def test_it_settles_past_other_calls(self):
        self.check("""
            arrive()
            say(open(os.devnull, "w").write("."))
            with open("job.py") as file:
                file.read()
            say("end-of-a-regular-file")
            signal.alarm(0)
            """, expected=["1", "end-of-a-regular-file"])

    def test_results_that_the_group_signal_causes(self):
        for setup, call in RESULTS.values():
            self.check(f"""
                {setup}
                arrive()
                with contextlib.suppress(OSError):
                    {call}
                say("went-on")
                """)

    def test_starting_a_process_and_ending(self):
        for call in STARTS:
            self.check(f"arrive(); {call}; say('went-on')")

    def test_changing_the_signals(self):
        for call in SIGNALS:
            self.check(f"arrive(); {call}; say('went-on')")

    def test_leaving_a_block_that_would_catch_it(self):
        self.check("""
            try:
                arrive()
            except KeyboardInterrupt:
                say("caught")
            raise KeyboardInterrupt
            """, expected=["caught"])

    def test_exit_that_passes_on_a_locks_result_is_no_fence(self):
        self.check("""
            with threading.Condition():
                arrive()
            say("left")
            signal.alarm(0)
            """, expected=["left"])

    def test_suspending(self):
        for awaited in "asyncio.sleep(0)", "asyncio.Future()", "inner()":
            self.check(f"""
                async def inner():
                    await asyncio.sleep(0)
                try:
                    arrive()
                    await {awaited}
                    say("went-on")
                finally:
                    await asyncio.sleep(0)
                    say("cleaned")
                """, [IN_TASK], ["cleaned"])

    def test_end_of_a_task(self):
        process = self.start(PRELUDE + textwrap.dedent("""
            def interrupt(signum, frame):
                handled.append(signum)
                raise TimeoutError
            signal.signal(signal.SIGINT, interrupt)
            async def job():
                arrive()
            async def main():
                [result] = await asyncio.gather(job(), return_exceptions=True)
                say(type(result).__name__)
            asyncio.run(main())
            """))
        process.send_signal(signal.SIGINT)
        self.assertEqual(self.finish(process, 0), ["TimeoutError"])

    def test_pipeline(self):
        for signum, report in [(signal.SIGINT, "KeyboardInterrupt"),
                               (signal.SIGTERM, r"\A\Z")]:
            process = self.start(PRELUDE + textwrap.dedent("""
                def load():
                    rows = [input()]
                    say("ready")
                    rows += sys.stdin
                    say("committed")
                load()
                """), prefix=["bash", "-c", 'exec "$@" < <(trap - INT; '
                              'echo row; exec sleep 1000)', "bash"])
            os.killpg(process.pid, signum)
            self.assertEqual(self.finish(process, -signum, report), [])

    def test_another_threads_result(self):
        self.check(f"""
            {CHILD.format("stdout=-1")}
            reader = threading.Thread(
                target=lambda: (gate.acquire(), child.stdout.read()))
            (gate := threading.Lock()).acquire()
            reader.start()
            arrive()
            gate.release()
            reader.join()
            say("went-on")
            """)

    def test_settling_can_be_switched_off(self):
        process = self.start(PRELUDE + "sys.set_graceful(True, 0)"
                             + IN_FUNCTION.format(" arrive(); say('went-on')"))
        process.send_signal(signal.SIGINT)
        self.assertEqual(self.finish(process, 0), ["stopped"])
