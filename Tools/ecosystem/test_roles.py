"""The rows for other packages in Lib/_cleanup_roles.py, on those packages."""

import asyncio
import contextlib
import fnmatch
import importlib
import os
import runpy
import signal
import sys
import threading
from pathlib import Path

import aiojobs
import anyio
import janus
import psycopg
import pytest
import trio
import uvloop
from test_modes import start
from test_wheels import fork_only

pytestmark = fork_only
ROOT = Path(os.environ["EPILOGUE_ROOT"])
# A wait that takes the grace fails these tests; one of the patience passes.
GRACE, LIMIT = 600, 30


@pytest.fixture(autouse=True)
def mode():
    sys.set_safe_interrupts(True, GRACE, 0.05)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
    sys.set_safe_interrupts(False)


@pytest.fixture(scope="module")
def dsn():
    with runpy.run_path(ROOT / "Tools/storm/servers.py")["postgres"]() as port:
        yield f"host=127.0.0.1 port={port} user=storm dbname=postgres"


def test_every_row_names_a_function():
    from _cleanup_roles import PACKAGES

    from test.test_epilogue.helpers import code_objects

    for name, rows in PACKAGES.items():
        source = Path(importlib.import_module(name).__file__).read_text()
        names = [code.co_qualname
                 for code in code_objects(compile(source, name, "exec"))]
        for qualname, *_ in rows:
            assert fnmatch.filter(names, qualname), (name, qualname)


async def in_finally(wait):
    try:
        pass
    finally:
        await wait


async def scheduler_exit():
    async with aiojobs.Scheduler(wait_timeout=None) as scheduler:
        await scheduler.spawn(asyncio.Event().wait())


async def group_exit():
    async with anyio.create_task_group() as group:
        group.start_soon(anyio.sleep_forever)


async def stream_receive():
    send, receive = anyio.create_memory_object_stream()
    with send, receive:
        await in_finally(receive.receive())


async def stream_send():
    send, receive = anyio.create_memory_object_stream()
    with send, receive:
        await in_finally(send.send(None))


async def queue_join():
    (queue := janus.Queue()).async_q.put_nowait(None)
    await in_finally(queue.async_q.join())


async def cancel(coroutine):
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0.3)
    task.cancel()
    await asyncio.wait([task], timeout=LIMIT)
    is_cancelled = task.cancelled()
    task.cancel()  # A repeat, so that a failure does not hang.
    assert is_cancelled


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("wait", [scheduler_exit, group_exit, stream_receive,
                                  stream_send, queue_join])
def test_wait_for_real_work(run, wait):
    run(cancel(wait()))


INSERT = f"INSERT INTO rows SELECT %s::int FROM pg_sleep({LIMIT})"


def test_async_executemany_commits_nothing(dsn):
    async def main():
        async with await psycopg.AsyncConnection.connect(
                dsn, autocommit=True) as database:
            await database.execute("CREATE TEMP TABLE rows (n int)")
            await cancel(database.cursor().executemany(INSERT, [(1,), (2,)]))
            assert not await (await database.execute("TABLE rows")).fetchall()

    asyncio.run(main())


def test_executemany_commits_nothing(dsn):
    with psycopg.connect(dsn, autocommit=True) as database:
        database.execute("CREATE TEMP TABLE rows (n int)")
        threading.Timer(0.3, signal.pthread_kill,
                        [threading.get_ident(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            database.cursor().executemany(INSERT, [(1,), (2,)])
        assert not database.execute("TABLE rows").fetchall()


def test_pytests_teardown_is_cleanup(tmp_path):
    with start(tmp_path, """
        import pytest, signal
        @pytest.fixture
        def resource():
            yield
            signal.raise_signal(signal.SIGINT)
            print("<cleaned>")
        def test_first(resource):
            pass
        def test_second():
            print("<ran>")
        """, "-m", "pytest", "-s") as process:
        output = process.stdout.read()
    assert "<cleaned>" in output and "<ran>" not in output


@pytest.mark.parametrize("kind", ["lock", "channel", "event"])
def test_time_limit_never_leaves_a_trio_task_on_a_list(kind):
    async def hold(lock):
        async with lock:
            await trio.sleep_forever()

    async def main():
        lock, (send, receive) = trio.Lock(), trio.open_memory_channel(0)
        event = trio.Event()
        wait, statistics, field = {
            "lock": (lock.acquire, lock.statistics, "tasks_waiting"),
            "channel": (receive.receive, send.statistics,
                        "tasks_waiting_receive"),
            "event": (event.wait, event.statistics, "tasks_waiting")}[kind]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(hold, lock)
            await trio.sleep(0.01)
            with contextlib.suppress(TimeoutError), trio.fail_after(LIMIT):
                until_fired()
                await wait()
            nursery.cancel_scope.cancel()
        assert getattr(statistics(), field) == 0

    def until_fired():
        signal.setitimer(signal.ITIMER_REAL, 1e-3)
        while not fired:
            pass

    def handler(signum, frame):
        fired.append(True)
        raise TimeoutError

    fired = []
    previous = signal.signal(signal.SIGALRM, handler)
    sys.set_graceful(True, settle=LIMIT)
    try:
        trio.run(main)
    finally:
        sys.set_graceful(False, settle=0.05)
        signal.signal(signal.SIGALRM, previous)
