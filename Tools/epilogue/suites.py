"""Run the tests."""

import os
import shlex
import sys

import build
import expected
from common import ROOT, run, say
from config import Config

# These three also run our cases for their subjects.
OURS = ["test_epilogue", "test_with", "test_contextlib",
        "test_contextlib_async"]

# Upstream's tests of what Patches/ touches, slowest first.
TOUCHED = """
    test_concurrent_futures test_multiprocessing_fork test_signal test_asyncio
    test_subprocess test_logging test_threading test_weakref test_queue
    test_pydoc test_pickle test_cmd_line test_compile test_importlib
    test_unittest test_sys_settrace test_gc test_posix test_fork1 test_thread
    test_baseexception test_code test_compiler_assemble test_compiler_codegen
    test_descr test_dis test_doctest test_exceptions test_frame
    test_generated_cases test_inspect test_monitoring test_peepholer
    test_platform test_sys test_sys_setprofile test_tempfile test_types
    test_context test_generators test_coroutines test_asyncgen test_atexit
    test_fcntl test_tarfile test_zipfile test_gzip test_bz2 test_lzma
    test_shelve test_fileinput test_shutil test_socketserver test_wsgiref
    test_pdb test_code_module test_sqlite3 test_os test_select test_poll
    test_time
    test_typing test_unpack test_unpack_ex
    test_multiprocessing_spawn.test_misc test_capi.test_opt
""".split()


def regrtest(config: Config, *arguments: str, **variables: str) -> None:
    # Much of the time goes in sleeping, so use more workers than cores.
    workers = (os.cpu_count() or 1) + 2
    run([build.build(config), "-m", "test", f"-j{workers}", "--timeout=900",
         *arguments], "Testing", ROOT, **variables)


def discover(pattern: str, **variables: str) -> None:
    """Run the tests that belong outside the interpreter that is built."""
    run([sys.executable, "-B", "-m", "unittest", "discover", "-p", pattern,
         "-s", "tests", "-t", "."], "Testing", ROOT / "Tools" / "epilogue",
        **variables)
    say(f"Passed: Tools/epilogue/tests/{pattern}")


def test(config: Config, options: str = "") -> None:
    build.build(config)
    build.link_at_root(config)
    discover("test_*.py")
    # Some of upstream's tests depend on timing; only they get a second try.
    regrtest(config, "-W", *shlex.split(options), *OURS)
    regrtest(config, "--rerun", *shlex.split(options), *TOUCHED)


def test_all(config: Config, options: str = "", mode: str = "") -> None:
    ignored = expected.tests("cpython", mode) if mode else []
    # That one class hangs wherever there is a VSOCK device but no peer.
    regrtest(config, "--rerun", "--ignore=ThreadedVSOCKSocketStreamTest",
             *(f"--ignore={test}" for test in ignored),
             *(["--ignore=*test_epilogue*"] if mode else []),
             *shlex.split(options), **expected.environment(mode))


def test_stock(config: Config) -> None:
    discover("compare_*.py",
             FORK_PYTHON=str(build.build(config)),
             STOCK_PYTHON=str(build.build(config, stock=True)))
