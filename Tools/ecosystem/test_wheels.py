"""Prebuilt wheels and tools, with the fork's features.

"make test-ecosystem" runs this under pytest, on the fork and on stock.
"""

import json
import os
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path

import pytest

FORK, STOCK = os.environ["FORK_PYTHON"], os.environ["STOCK_PYTHON"]
HERE = Path(__file__).parent
fork_only = pytest.mark.skipif(not hasattr(sys, "setcleanuphook"),
                               reason="needs the fork")


def run(python, source, *arguments, **options):
    return subprocess.check_output(
        [python, "-c", textwrap.dedent(source), *arguments], **options)


class Leaver:
    def __init__(self):
        self.seen = []

    def __enter__(self):
        return self

    def __leave__(self, exc):
        self.seen.append(exc)
        return True


def test_numpy_errstate():
    import numpy
    for _ in range(100):
        with pytest.raises(FloatingPointError), numpy.errstate(divide="raise"):
            numpy.ones(1) / 0
    assert numpy.geterr()["divide"] == "warn"


@pytest.fixture(scope="module")
def extensions(tmp_path_factory):
    """Build two extensions against stock's headers, as a wheel would be."""
    directory = tmp_path_factory.mktemp("extensions")
    includes = run(STOCK, """
        import pybind11, sysconfig
        source, objects = sysconfig.get_config_vars("srcdir", "abs_builddir")
        print(f"-I{source}/Include -I{objects} -I{pybind11.get_include()}")
        """, text=True).split()
    subprocess.run([STOCK, "-m", "cython", "-3", HERE / "with_cython.pyx",
                    "-o", directory / "with_cython.c"], check=True)
    for compiler, source in [("cc", directory / "with_cython.c"),
                             ("c++", HERE / "with_pybind11.cpp")]:
        subprocess.run([compiler, "-shared", "-fPIC", *includes, source, "-o",
                        directory / f"{source.stem}.so"], check=True)
    sys.path.insert(0, str(directory))


@fork_only
@pytest.mark.parametrize("name", ["with_cython", "with_pybind11"])
def test_extension_defines_a_manager(extensions, name):
    cls = __import__(name).Manager
    manager, error = cls(), KeyError()
    for _ in range(100):
        with manager:
            raise error
    assert manager.seen is error
    assert cls.__leave__(manager, None)
    assert manager.seen is None


@fork_only
def test_cython_uses_a_leave_class(extensions):
    import with_cython
    manager, error = Leaver(), KeyError()
    with_cython.raise_inside(manager, error)
    assert manager.seen == [error]


def test_numba_objmode():
    import numba

    @numba.njit
    def function(n):
        total = 0
        for i in range(n):
            with numba.objmode(length="intp"):
                length = len(repr(i))
            total += length
        return total

    assert function(12) == 14


def test_numba_try_finally():
    import numba

    @numba.njit
    def function(n):
        total = 0
        try:
            while n:
                n -= 1
                total += 1
            if total == 3:
                raise ValueError
        except Exception:
            total = -1
        finally:
            total += 100
        return total

    assert (function(2), function(3)) == (102, 99)


@pytest.mark.parametrize("core", ["ctrace", "pytrace", "sysmon"])
def test_coverage_gives_stocks_data(core, tmp_path):
    programs = run(FORK, "import test.test_epilogue.programs as programs\n"
                         "print(programs.__file__)", text=True).strip()
    source = """
        import coverage, json, runpy, sys
        programs = runpy.run_path(sys.argv[1])
        results = []
        for seed in range(150):
            text = programs["render"](*programs["generate"](seed))
            with open(name := f"p{seed}.py", "w") as file:
                file.write(text)
            # Python 3.13's sys.monitoring cannot measure branches.
            measured = coverage.Coverage(None, branch=sys.argv[2] != "sysmon",
                                         include=[name])
            with measured.collect():
                programs["run"](compile(text, name, "exec"), [], id)
            data = measured.get_data()
            [path] = data.measured_files()
            results.append([sorted(data.lines(path)),
                            sorted(data.arcs(path) or []),
                            measured.analysis2(name)[1:]])
        print(json.dumps(results))
        """
    fork, stock = (
        json.loads(run(python, source, programs, core, cwd=tmp_path,
                       env={**os.environ, "COVERAGE_CORE": core}))
        for python in (FORK, STOCK))
    assert len(fork) == 150
    assert fork == stock


@fork_only
def test_gevent():
    assert run(FORK, """
        from gevent import monkey; monkey.patch_all()
        import gevent, queue, sys
        sys.set_safe_interrupts(True)
        items = queue.Queue(1)
        def produce():
            try:
                pass
            finally:
                for i in range(3):
                    items.put(sys._getframe().f_in_cleanup)
        def consume():
            return [items.get() + sys._getframe().f_in_cleanup for _ in "abc"]
        gevent.spawn(produce)
        print(gevent.spawn(consume).get())
        """).strip() == b"[1, 1, 1]"


@fork_only
def test_held_interrupt_survives_a_greenlet_switch():
    assert run(FORK, """
        import greenlet, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.set_safe_interrupts(True)
        def cleanup():
            try:
                pass
            finally:
                signal.raise_signal(signal.SIGINT)
                other.parent.switch()
        other = greenlet.greenlet(cleanup)
        try:
            other.switch()
        except KeyboardInterrupt:
            print("delivered", other.gr_frame.f_in_cleanup)
        """).strip() == b"delivered 1"


def test_py_spy_dumps_a_running_interpreter():
    source = ("def spied_on():\n"
              "    with memoryview(b''): print(flush=True); input()\n"
              "spied_on()")
    with subprocess.Popen([sys.executable, "-c", source], text=True,
                          stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        try:
            dump = subprocess.check_output(
                [Path(sysconfig.get_path("scripts"), "py-spy"), "dump",
                 f"--pid={child.pid}"], text=True)
        finally:
            child.communicate("\n")
    assert "spied_on (<string>:2)" in dump


SEND = """
    import cloudpickle, sys
    class Manager:
        def __enter__(self): return self
        def __exit__(self, kind, value, traceback): return kind is KeyError
    class Leaver(Manager):
        def __leave__(self, exc): return super().__leave__(exc)
    def function(manager):
        with manager:
            try:
                {}[0]
            finally:
                count = getattr(sys._getframe(), "f_in_cleanup", "stock")
        return count
    sys.stdout.buffer.write(cloudpickle.dumps(eval(sys.argv[1])))
    """


@pytest.mark.parametrize("sender, receiver, what, expected", [
    (FORK, FORK, "function, Manager()", b"1"),
    (FORK, FORK, "function, Leaver()", b"1"),
    (STOCK, FORK, "function, Manager()", b"0"),
    (FORK, STOCK, "function, __import__('contextlib').suppress(KeyError)",
     b"stock"),
], ids=["fork-fork", "fork-fork-leave", "stock-fork", "fork-stock"])
def test_cloudpickle(sender, receiver, what, expected):
    assert run(receiver, """
        import pickle, sys
        function, manager = pickle.load(sys.stdin.buffer)
        print(function(manager))
        """, input=run(sender, SEND, what)).strip() == expected
