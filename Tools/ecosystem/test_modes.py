"""Safe interrupts and graceful mode, with real schedulers and test runners."""

import asyncio
import os
import runpy
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import anyio
import gevent
import pytest
import trio
import uvloop
from test_wheels import fork_only

pytestmark = fork_only
RECIPES = Path(os.environ["EPILOGUE_ROOT"], "Doc", "epilogue", "recipes")


@pytest.fixture
def mode():
    sys.set_safe_interrupts(True)
    yield
    sys.set_safe_interrupts(False)


def test_gevent_recipe():
    timeout = runpy.run_path(RECIPES / "gevent_timeout.py")["timeout"]
    log = []
    with pytest.raises(gevent.Timeout), timeout(0.01):
        try:
            pass
        finally:
            with pytest.raises(gevent.Timeout), timeout(0.05):
                gevent.sleep(60)
            log.append("cleaned")
        gevent.sleep(60)
    assert log == ["cleaned"]


def test_trio_recipe():
    recipe = runpy.run_path(RECIPES / "trio_timeout.py")
    move_on_after = recipe["move_on_after"]

    async def main():
        async with move_on_after(0.01):
            try:
                pass
            finally:
                async with move_on_after(0.05):
                    await trio.sleep_forever()
                await trio.sleep(0.01)
                log.append("cleaned")
            await trio.sleep_forever()

    log = []
    trio.run(main)
    assert log == ["cleaned"]


def test_generated_programs_with_anyios_scopes(mode):
    from test.test_epilogue import cancel_programs

    sys.set_safe_interrupts(True, 1000, 1000)
    for seed in range(300):
        assert cancel_programs.faults_in(seed, anyio.CancelScope) is None


@pytest.mark.parametrize("graceful", [False, True])
def test_uvloop(mode, graceful):
    async def main():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01):
                try:
                    pass
                finally:
                    with anyio.move_on_after(0.05):
                        await anyio.sleep_forever()
                    log.append("on time")
                    await asyncio.sleep(2)
                    log.append("cleaned")
                await asyncio.sleep(60)

    log = []
    sys.set_graceful(graceful)
    uvloop.run(main())
    assert log == ["on time"] + ["cleaned"] * (not graceful)


def test_uvloop_raises_a_cancel_where_its_cleanup_ends(mode):
    async def job(seconds):
        try:
            try:
                pass
            finally:
                await asyncio.sleep(seconds)
                log.append("cleaned")
            log.append("went on")
        except asyncio.CancelledError:
            log.append("caught")

    async def main():
        for seconds in 0.05, 600:  # The second would outlast the grace.
            task = asyncio.create_task(job(seconds))
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait_for(task, 5)

    log = []
    uvloop.run(main())
    assert log == ["cleaned", "caught", "caught"]


def test_overdue_interrupt_wakes_uvloop(mode):
    async def main():
        try:
            pass
        finally:
            signal.raise_signal(signal.SIGUSR1)
            await asyncio.sleep(5)
            log.append("slept")

    log = []
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    sys.set_safe_interrupts(True, 0.2)
    loop = uvloop.new_event_loop()
    with pytest.raises(KeyboardInterrupt):
        loop.run_until_complete(main())
    signal.signal(signal.SIGUSR1, previous)
    loop.close()
    assert log == []


def start(directory, source, *arguments):
    (directory / "test_it.py").write_text(textwrap.dedent(source))
    return subprocess.Popen([sys.executable, "-uX", "graceful", *arguments,
                             "test_it.py"], cwd=directory, text=True,
                            stdout=subprocess.PIPE)


def terminate(process):
    with process:
        assert any("<ready>" in line for line in process.stdout)
        process.terminate()
        assert "<cleaned>" in process.stdout.read()
    assert process.returncode == -signal.SIGTERM


@pytest.mark.parametrize("tests", [1, 2])
def test_sigterm_tears_down_pytests_fixtures(tmp_path, tests):
    terminate(start(tmp_path, f"""
        import pytest, time
        @pytest.fixture(scope="session")
        def resource():
            yield
            print("<cleaned>")
        @pytest.mark.parametrize("number", range({tests}))
        def test(resource, number):
            print("<ready>")
            time.sleep(60)
        """, "-m", "pytest", "-s"))


@pytest.mark.parametrize("options", ["{}", "{'use_uvloop': True}"])
def test_sigterm_under_anyio_run(tmp_path, options):
    terminate(start(tmp_path, f"""
        import anyio
        async def child():
            try:
                print("<ready>")
                await anyio.sleep_forever()
            finally:
                await anyio.sleep(0.01)
                print("<cleaned>")
        async def main():
            async with anyio.create_task_group() as group:
                group.start_soon(child)
        anyio.run(main, backend_options={options})
        """))


def test_sigterm_under_trio_run(tmp_path):
    terminate(start(tmp_path, """
        import trio
        async def child():
            try:
                print("<ready>")
                await trio.sleep_forever()
            finally:
                with trio.CancelScope(shield=True):
                    await trio.sleep(0.01)
                print("<cleaned>")
        async def main():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(child)
        trio.run(main)
        """))


def test_gevents_threads_do_not_stall_sigterm(tmp_path):
    terminate(start(tmp_path, """
        from gevent import monkey; monkey.patch_all()
        import atexit, sys, threading, time
        sys.set_safe_interrupts(True, float("inf"))
        atexit.register(print, "<cleaned>")
        threading.Thread(target=time.sleep, args=[600]).start()
        print("<ready>")
        time.sleep(600)
        """))


@pytest.mark.parametrize("runner", [[], ["-m", "coverage", "run"]])
def test_pytest_timeout_fails_only_the_slow_tests(tmp_path, runner):
    with start(tmp_path, """
        import pytest, time
        @pytest.mark.timeout(0.2)
        @pytest.mark.parametrize("seconds", [0.21, 0.22, 0.24, 60])
        def test_slow(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                pass
        def test_after():
            time.sleep(0.1)
        """, *runner, "-m", "pytest") as process:
        assert "4 failed, 1 passed" in process.stdout.read()
