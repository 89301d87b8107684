"""Packages that look closely at classes, functions and the cache tag.

"make test-ecosystem" runs this under pytest, on the fork and on stock.
"""

import contextlib
import pickle
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import pytest
from test_wheels import FORK, HERE, STOCK, fork_only, run

MANAGERS = """
    import contextlib, sys
    class Exits:
        def __enter__(self): pass
        def __exit__(self, kind, value, traceback): print("left")
    class Leaves:
        def __enter__(self): pass
        def __leave__(self, exc): print("left")
    class Derived(Leaves):
        def __leave__(self, exc): super().__exit__(None, None, None)
    @contextlib.contextmanager
    def generator():
        yield
        print("left")
    sys.stdout.buffer.write(__import__(sys.argv[1]).dumps(eval(sys.argv[2])))
    """
USE = """
    import sys
    make = __import__(sys.argv[1]).load(sys.stdin.buffer)
    with make():
        pass
    (manager := make()).__enter__()
    manager.__exit__(None, None, None)
    """


@pytest.mark.parametrize("pickler, name, receiver", [
    *((pickler, *rest) for pickler in ("cloudpickle", "dill") for rest in [
        ("Exits", STOCK), ("Exits", FORK), ("Leaves", FORK), ("Derived", FORK)
    ]),
    # dill cannot pickle such a function on stock either.
    ("cloudpickle", "generator", STOCK), ("cloudpickle", "generator", FORK),
], ids=lambda value: {FORK: "fork", STOCK: "stock"}.get(value, value))
def test_pickled_by_value(pickler, name, receiver):
    data = run(FORK, MANAGERS, pickler, name)
    assert run(receiver, USE, pickler, input=data).split() == [b"left"] * 2


@fork_only
def test_stored_pickle_still_loads():
    text = (HERE / "pickle_1.txt").read_text().partition("\n")[2]
    function, exits, leaves, error = pickle.loads(bytes.fromhex(text))
    with function(7) as value, exits(), leaves():
        raise KeyError
    assert value == 7
    assert "__leave__" not in vars(exits)
    assert exits().__leave__(KeyError()) is KeyError
    assert leaves.__exit__.__objclass__ is leaves
    assert isinstance(error, RuntimeError)


def test_multiprocess_worker_gets_a_class_by_value():
    assert run(sys.executable, """
        import multiprocess
        pool = multiprocess.get_context("fork").Pool(1)
        class Late:
            def __enter__(self): return 7
            def __exit__(self, *details): pass
        def use(manager):
            with manager as value:
                return value
        with pool:
            print(pool.apply_async(use, [Late()]).get(30))
        """).strip() == b"7"


def test_rpyc_releases_a_remote_lock():
    import rpyc
    from rpyc.utils.server import ThreadedServer

    class Service(rpyc.Service):
        exposed_lock = threading.Lock()

    server = ThreadedServer(Service, hostname="127.0.0.1", port=0,
                            auto_register=False)
    threading.Thread(target=server.start, daemon=True).start()
    while not server.active:
        time.sleep(0.01)
    with (contextlib.closing(server),
          contextlib.closing(rpyc.connect("127.0.0.1", server.port)) as peer):
        with peer.root.lock:
            assert Service.exposed_lock.locked()
        assert not Service.exposed_lock.locked()


def test_stubtest(tmp_path):
    for name in "sample.py", "sample.pyi":
        (tmp_path / name).write_text(
            "class Resource:\n"
            "    def __enter__(self) -> None: ...\n"
            "    def __exit__(self, *details: object) -> None: ...\n")
    subprocess.run([sys.executable, "-m", "mypy.stubtest", "sample"],
                   cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["typing_extensions", "beartype.typing"])
def test_protocol_members(name):
    import typing_extensions
    module = pytest.importorskip(name)

    @module.runtime_checkable
    class Manager(module.Protocol):
        def __enter__(self): ...
        def __exit__(self, kind, value, traceback): ...

    assert typing_extensions.get_protocol_members(Manager) == {"__enter__",
                                                               "__exit__"}
    assert isinstance(types.SimpleNamespace(__enter__=id, __exit__=id),
                      Manager)


@fork_only
def test_bytecode_round_trip_runs_unprotected():
    from bytecode import Bytecode

    def function():
        try:
            pass
        finally:
            count = sys._getframe().f_in_cleanup
        return count

    assert function() == 1
    function.__code__ = Bytecode.from_code(function.__code__).to_code()
    assert function() == 0


def test_cache_tag_has_stocks_shape():
    from importlib.util import cache_from_source
    module, tag, _ = Path(cache_from_source("plugin.py")).name.split(".")
    assert (module, tag.split("-")[1:]) == ("plugin", ["313"])
