"""Termination: inner work stops first, and nothing queued is begun."""

import signal

from .helpers import FOREVER
from .jobs import JobTestCase

WORK = """
            def work(*ignored):
                try:
                    ready()
                finally:
                    time.sleep(0.05)
                    say("worker")
"""
EXECUTORS = ["ThreadPoolExecutor(1)",
             "ProcessPoolExecutor(1, get_context('fork'))"]
IMPORTS = """
            from concurrent.futures import *
            from multiprocessing import get_context
"""


class ExecutorTests(JobTestCase):
    def test_exit(self):
        # The signal finds the main thread in the body, and in the exit.
        for executor in EXECUTORS:
            for body, group in [("block()", False), ("block()", True),
                                ("pass", False)]:
                with self.subTest(executor, body=body, group=group):
                    self.assertEqual(self.terminate(f"""{IMPORTS}{WORK}
            with cleaning("outer"), {executor} as executor:
                executor.submit(work)
                for _ in range(20):
                    executor.submit(say, "queued")
                {body}
            """, group=group), ["worker", "outer"])

    def test_shutdown_that_cancels(self):
        for executor in EXECUTORS:
            self.assertEqual(self.terminate(f"""{IMPORTS}{WORK}
            executor = {executor}
            try:
                executor.submit(work).result()
            finally:
                executor.shutdown(cancel_futures=True)
                say("outer")
            """), ["worker", "outer"])

    def test_shutdown_that_drains(self):
        self.assertEqual(self.terminate(f"""{IMPORTS}
            executor = ThreadPoolExecutor(1)
            try:
                executor.submit(gate := threading.Barrier(2).wait)
                executor.submit(say, "drained")
                ready()
            finally:
                gate()
                executor.shutdown()
            """), ["drained"])

    def test_never_shut_down(self):
        for executor in EXECUTORS:
            self.assertEqual(self.terminate(f"""{IMPORTS}{WORK}
            atexit.register(say, "atexit")
            executor = {executor}
            executor.submit(work)
            for _ in range(20):
                executor.submit(say, "queued")
            block()
            """), ["worker", "atexit"])

    def test_job_that_swallows_it(self):
        self.assertEqual(self.terminate(f"""{IMPORTS}{WORK}
            def job():
                with contextlib.suppress(BaseException):
                    work()
            executor = ThreadPoolExecutor(1)
            executor.submit(job)
            executor.submit(say, "queued").result()
            """), ["worker"])

    def test_to_thread(self):
        self.assertEqual(self.terminate(f"""{WORK}
            import asyncio
            with cleaning("outer"):
                asyncio.run(asyncio.to_thread(work))
            """), ["worker", "outer"])


class PoolTests(JobTestCase):
    def test_exit(self):
        for pool in "get_context('fork').Pool", "ThreadPool":
            for group in False, True:
                with self.subTest(pool, group=group):
                    self.assertEqual(self.terminate(f"""{IMPORTS}{WORK}
            from multiprocessing.pool import ThreadPool
            with cleaning("outer"), {pool}(1) as pool:
                pool.map(work, range(8))
            """, group=group), ["worker", "outer"])

    def test_worker_that_is_busy_in_c(self):
        self.assertEqual(self.run_job(f"""{IMPORTS}
            import itertools, operator
            def spin():
                started = map(os.write, [writer], [b"."])
                any(itertools.chain(map(operator.not_, started),
                                    itertools.repeat(0)))
            reader, writer = os.pipe()
            with get_context("fork").Pool(1) as pool:
                pool.apply_async(spin)
                os.read(reader, 1)
            say("left")
            """, patience=0.1), ["left"])

    def test_pickled_it_is_an_ordinary_error(self):
        self.assertEqual(self.terminate("""
            import pickle
            try:
                ready()
            except BaseException as error:
                say(type(pickle.loads(pickle.dumps(error))).__name__)
            """), ["RuntimeError"])


class ServerTests(JobTestCase):
    def test_socketserver(self):
        for kind in "Threading", "Forking":
            self.assertEqual(self.terminate(f"""{WORK}
            import socket, socketserver
            class Server(socketserver.{kind}TCPServer):
                def service_actions(self):
                    os.write(writer, b".")
            def handle(*ignored):
                os.read(reader, 1)
                work()
            reader, writer = os.pipe()
            with cleaning("outer"), Server(("127.0.0.1", 0), handle) as server:
                client = socket.create_connection(server.server_address)
                server.serve_forever()
            """), ["worker", "outer"])

    def test_asyncio_server_with_an_idle_client(self):
        self.assertEqual(self.terminate("""
            import asyncio, socket
            async def handle(reader, writer):
                with cleaning("client"):
                    say("ready")
                    await reader.read()
                    say("false-end")
            async def main():
                global client
                server = await asyncio.start_server(handle, "127.0.0.1", 0)
                client = socket.create_connection(
                    server.sockets[0].getsockname())
                async with server:
                    await server.serve_forever()
            with cleaning("outer"):
                asyncio.run(main())
            """), ["client", "outer"])


class ChildTests(JobTestCase):
    SAVER = ("trap 'sleep 0.1; echo saved; exit' TERM; echo ready; "
             "while :; do sleep 0.05; done 2>&-")

    def test_run_lets_its_child_save(self):
        for function in "run", "call":
            for group, patience in (False, 0.05), (True, 1000):
                self.assertEqual(self.terminate(f"""
                    import subprocess
                    with cleaning("outer"):
                        subprocess.{function}(["sh", "-c", {self.SAVER!r}])
                    """, group=group, patience=patience), ["saved", "outer"])

    def test_child_may_unwind_before_it_is_killed(self):
        for action, patience, expected in [
                ("SIG_DFL", FOREVER, ["child", "-15"]),
                ("SIG_IGN", 0, ["-9"])]:
            self.assertEqual(self.terminate(f"""
                reader, writer = os.pipe()
                if (child := os.fork()) == 0:
                    signal.signal(signal.SIGTERM, signal.{action})
                    with cleaning("child"):
                        os.write(writer, b".")
                        block()
                try:
                    os.read(reader, 1)
                    ready()
                finally:
                    os.kill(child, signal.SIGKILL)
                    say(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
                """, patience=patience), expected)

    def test_other_children_are_left_running(self):
        command = ("echo ready >&3; while kill -0 $PPID 2>&-; do sleep 0.05; "
                   "done; echo survived >&3")
        for statement in ("with subprocess.Popen(command, shell=1): block()",
                          "with subprocess.Popen(command, shell=True): pass",
                          "with os.popen(command) as pipe: pipe.read()",
                          "os.system(command)"):
            with self.subTest(statement):
                process = self.start(f"""
                    import subprocess
                    command = f"exec 3>/proc/{{os.getpid()}}/fd/1; {command}"
                    with cleaning("outer"):
                        {statement}
                    """)
                process.terminate()
                process.wait(FOREVER)
                self.assertEqual(self.finish(process), ["outer", "survived"])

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


class ThreadTests(JobTestCase):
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

    def test_finally_joins_a_worker_that_it_has_told(self):
        self.assertEqual(self.terminate("""
            def work():
                stop.wait()
                time.sleep(0.2)
                say("drained")
            stop = threading.Event()
            (thread := threading.Thread(target=work)).start()
            try:
                ready()
            finally:
                stop.set()
                thread.join()
                say("outer")
            """, patience=0.01), ["drained", "outer"])

    def test_thread_that_cannot_be_reached(self):
        self.assertEqual(self.terminate("""
            import queue
            def work():
                signal.pthread_sigmask(signal.SIG_BLOCK,
                                       signal.valid_signals())
                say("ready")
                queue.SimpleQueue().get()
            atexit.register(say, "atexit")
            threading.Thread(target=work).start()
            block()
            """, patience=0.1), ["atexit"])
