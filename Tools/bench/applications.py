"""A pyperf suite of real workloads that lean on "with"."""

import asyncio
import io
import logging
import logging.handlers
import queue
import time
from collections.abc import AsyncIterator
from typing import Annotated, Any

import pyperf


def fastapi_requests(loops: int) -> float:
    """Call an application that has three yield dependencies, through ASGI."""
    from fastapi import Depends, FastAPI

    app = FastAPI()

    async def connection() -> AsyncIterator[list[str]]:
        log: list[str] = []
        try:
            yield log
        finally:
            log.clear()

    async def transaction(log: Annotated[list[str], Depends(connection)]
                          ) -> AsyncIterator[list[str]]:
        log.append("begin")
        yield log
        log.append("commit")

    async def user() -> AsyncIterator[str]:
        yield "guest"

    async def index(log: Annotated[list[str], Depends(transaction)],
                    name: Annotated[str, Depends(user)]) -> list[str]:
        return [name, *log]

    app.add_api_route("/", index)

    async def receive() -> dict[str, Any]:
        return {"type": "http.request"}

    async def send(message: Any) -> None:
        assert message.get("status", 200) == 200

    async def serve(requests: int) -> float:
        start = time.perf_counter()
        for _ in range(requests):
            await app({"type": "http", "method": "GET", "path": "/",
                       "headers": [], "query_string": b""}, receive, send)
        return time.perf_counter() - start

    asyncio.run(serve(1))  # The first request builds the middleware.
    return asyncio.run(serve(loops))


def sqlalchemy_transactions(loops: int) -> float:
    """Update one row of SQLite in memory, in a transaction of its own."""
    import sqlalchemy

    engine = sqlalchemy.create_engine("sqlite://")
    with engine.begin() as connection:
        connection.exec_driver_sql("create table counter as select 0 as n")
    update = sqlalchemy.text("update counter set n = n + 1")
    start = time.perf_counter()
    for _ in range(loops):
        with engine.begin() as connection:
            connection.execute(update)
    seconds = time.perf_counter() - start
    engine.dispose()
    return seconds


def logging_pipeline(loops: int) -> float:
    """Log records into a queue, and have a thread write them to a stream."""
    records: queue.Queue[logging.LogRecord] = queue.Queue()
    logger = logging.Logger("bench")
    logger.addHandler(logging.handlers.QueueHandler(records))
    listener = logging.handlers.QueueListener(
        records, logging.StreamHandler(io.StringIO()))
    start = time.perf_counter()
    listener.start()
    for number in range(loops):
        logger.warning("record %d", number)
    listener.stop()
    return time.perf_counter() - start


if __name__ == "__main__":
    runner = pyperf.Runner()
    runner.bench_time_func("FastAPI request", fastapi_requests)
    runner.bench_time_func("SQLAlchemy transaction", sqlalchemy_transactions)
    runner.bench_time_func("logging through a queue", logging_pipeline)
