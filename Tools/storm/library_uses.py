"""Everyday uses of libraries, and how to see that each has leaked.

Each function sets a library up afresh.  It returns the use, and a check of the
library's private state.
"""

import contextlib
import io
import itertools
import threading
from collections.abc import Callable
from typing import Any

import cachetools
import django.conf
import django.db
import fasteners
import httpx
import psycopg
import redis
import requests
import rich.console
import rich.live
import sqlalchemy.orm
import tqdm
from readerwriterlock import rwlock
from servers import HOST

Ports = dict[str, int]
Use = tuple[Callable[[], object], Callable[[], object]]


def use_fasteners(ports: Ports, stack: contextlib.ExitStack) -> Use:
    lock = fasteners.ReaderWriterLock()

    def use() -> None:
        with lock.read_lock():
            pass
        with lock.write_lock():
            pass
    return use, lambda: (lock._readers or lock._writer or lock._pending_writers
                         or lock._cond._is_owned())


def use_fasteners_nested(ports: Ports, stack: contextlib.ExitStack) -> Use:
    lock = fasteners.ReaderWriterLock()

    def use() -> None:
        with lock.write_lock(), lock.read_lock(), lock.write_lock():
            pass
    return use, lambda: (lock._readers or lock._writer or lock._pending_writers
                         or lock._cond._is_owned())


def use_cachetools(ports: Ports, stack: contextlib.ExitStack) -> Use:
    cache: Any = cachetools.LRUCache(4)
    condition: Any = threading.Condition()
    cached = cachetools.cached(cache, condition=condition)(str)
    keys = itertools.count()
    return lambda: cached(next(keys)), lambda: (
        condition._is_owned() or len(cache._LRUCache__order) != len(cache)
        or cache.currsize != len(cache))


def use_readerwriterlock(ports: Ports, stack: contextlib.ExitStack) -> Use:
    lock = rwlock.RWLockFair()

    def use() -> None:
        with lock.gen_rlock():
            pass
        reader = lock.gen_rlock()
        reader.acquire()
        try:
            pass
        finally:
            reader.release()
    return use, lambda: (lock.v_read_count or lock.c_lock_read.locked()
                         or lock.c_lock_write.locked()
                         or lock.c_lock_read_count.locked())


def use_sqlalchemy(ports: Ports, stack: contextlib.ExitStack) -> Use:
    engine = sqlalchemy.create_engine(
        f"postgresql+psycopg://storm@{HOST}:{ports['postgres']}/postgres")
    stack.callback(engine.dispose)

    def use() -> None:
        with engine.begin() as connection:
            connection.execute(sqlalchemy.text("SELECT 1")).all()
    return use, lambda: engine.pool.checkedout()


def use_session(ports: Ports, stack: contextlib.ExitStack) -> Use:
    engine = sqlalchemy.create_engine(
        f"postgresql+psycopg://storm@{HOST}:{ports['postgres']}/postgres")
    stack.callback(engine.dispose)

    def use() -> None:
        with sqlalchemy.orm.Session(engine) as session, session.begin():
            session.execute(sqlalchemy.text("SELECT 1")).all()
    return use, lambda: engine.pool.checkedout()


def use_psycopg(ports: Ports, stack: contextlib.ExitStack) -> Use:
    connection = psycopg.connect(
        f"postgresql://storm@{HOST}:{ports['postgres']}/postgres",
        autocommit=True)
    stack.callback(connection.close)

    def use() -> None:
        with connection.transaction(), connection.cursor() as cursor:
            cursor.execute("SELECT 1").fetchall()
    return use, lambda: (connection.info.transaction_status.name != "IDLE"
                         or connection._num_transactions
                         or connection.lock.locked())


def use_django(ports: Ports, stack: contextlib.ExitStack) -> Use:
    if not django.conf.settings.configured:
        django.conf.settings.configure(DATABASES={"default": {
            "ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}})
    connection = django.db.connections.create_connection("default")
    django.db.connections["default"] = connection

    def use() -> None:
        with django.db.transaction.atomic(), django.db.transaction.atomic():
            connection.cursor().execute("SELECT 1")
    return use, lambda: (connection.in_atomic_block or connection.savepoint_ids
                         or connection.connection.in_transaction)


def use_redis(ports: Ports, stack: contextlib.ExitStack) -> Use:
    client = redis.Redis(HOST, ports["redis"])
    stack.callback(client.connection_pool.disconnect)

    def leaked() -> bool:
        with contextlib.suppress(redis.RedisError):  # An unread reply.
            return bool(client.connection_pool._in_use_connections
                        or client.echo("check") != b"check")
        return True
    return lambda: client.echo("use"), leaked


def use_requests(ports: Ports, stack: contextlib.ExitStack) -> Use:
    url = f"http://{HOST}:{ports['web']}/"
    session = stack.enter_context(requests.Session())
    session.trust_env = False
    pools = session.get_adapter(url).poolmanager.pools
    return lambda: session.get(url), lambda: any(
        not pools[key].pool.full() for key in pools.keys())


def use_httpx(ports: Ports, stack: contextlib.ExitStack) -> Use:
    client = stack.enter_context(httpx.Client(trust_env=False, verify=False))
    pool = client._transport._pool
    return (lambda: client.get(f"http://{HOST}:{ports['web']}/"),
            lambda: pool._requests or not all(
                c.is_idle() or c.is_closed() for c in pool.connections))


def use_tqdm(ports: Ports, stack: contextlib.ExitStack) -> Use:
    bar: Any = type("Bar", (tqdm.tqdm,), {"_instances": set(),
                                          "monitor_interval": 0})
    lock: Any = threading.RLock()
    bar.set_lock(lock)

    def use() -> None:
        for _ in bar(range(3), file=io.StringIO(), mininterval=0):
            pass
    return use, lambda: bar._instances or lock._is_owned()


def use_rich(ports: Ports, stack: contextlib.ExitStack,
             has_thread: bool = False) -> Use:
    console = rich.console.Console(file=io.StringIO(), force_terminal=True)

    def use() -> None:
        console.file.truncate(console.file.seek(0))
        with rich.live.Live("status", console=console, auto_refresh=has_thread,
                            redirect_stdout=False, redirect_stderr=False):
            console.print("line")
    return use, lambda: (console._live_stack or console._buffer_index
                         or console._render_hooks or console._lock._is_owned())


USES: dict[str, Callable[[Ports, contextlib.ExitStack], Use]] = {
    "fasteners": use_fasteners,
    "fasteners-nested": use_fasteners_nested,
    "cachetools": use_cachetools,
    "readerwriterlock": use_readerwriterlock,
    "SQLAlchemy": use_sqlalchemy,
    "SQLAlchemy-ORM": use_session,
    "psycopg": use_psycopg,
    "Django-atomic": use_django,
    "redis-py": use_redis,
    "requests": use_requests,
    "httpx": use_httpx,
    "tqdm": use_tqdm,
    "rich": use_rich,
    "rich-refreshing": lambda ports, stack: use_rich(ports, stack, True),
}
