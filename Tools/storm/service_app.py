"""The web service that service.py drives.  Usage: service_app.py PORT PORTS"""

import asyncio
import contextlib
import json
import sys
import time
import uuid
from collections.abc import AsyncIterator
from typing import Any

import anyio
import asyncpg
import fastapi
import httpx
import redis.asyncio
import servers
import sqlalchemy
import uvicorn
from sqlalchemy.ext.asyncio import create_async_engine

POOL_SIZE = 60
# Every request is cancelled long before this.
REST_OF_THE_WORK = 3

ports = json.loads(sys.argv[2])
database = f"storm@{servers.HOST}:{ports['postgres']}/postgres"
engine = create_async_engine(f"postgresql+asyncpg://{database}",
                             pool_size=POOL_SIZE, max_overflow=0)
cache = redis.asyncio.Redis(host=servers.HOST, port=ports["redis"])
client = httpx.AsyncClient(base_url=f"http://{servers.HOST}:{ports['web']}",
                           trust_env=False)
pool: Any = None
lateness: list[float] = []
never_cancelled = in_flight = 0


@contextlib.asynccontextmanager
async def lifespan(app: object) -> AsyncIterator[None]:
    global pool
    pool = await asyncpg.create_pool(f"postgresql://{database}",
                                     min_size=10, max_size=POOL_SIZE)
    await cache.flushall()
    yield
    pool.terminate()


app = fastapi.FastAPI(lifespan=lifespan)


async def work() -> None:
    global never_cancelled
    async with cache.lock(f"lock:{uuid.uuid4()}"):
        async with pool.acquire() as connection, connection.transaction():
            await connection.execute("SELECT pg_sleep(0.001)")
        async with engine.begin() as connection:
            await connection.execute(sqlalchemy.text("SELECT 1"))
        await client.get("/")
    await asyncio.sleep(REST_OF_THE_WORK)
    never_cancelled += 1


async def handle(request: fastapi.Request, seconds: float) -> None:
    """Work until a deadline passes or the client goes, whichever is first."""
    global in_flight
    due = time.monotonic() + seconds

    async def watch_client() -> None:
        nonlocal due
        while (await request.receive())["type"] != "http.disconnect":
            pass
        due = min(due, time.monotonic())
        group.cancel_scope.cancel()

    in_flight += 1
    try:
        async with anyio.create_task_group() as group:
            group.start_soon(watch_client)
            with contextlib.suppress(Exception):
                async with asyncio.timeout(seconds):
                    await work()
            group.cancel_scope.cancel()
    finally:
        in_flight -= 1
    lateness.append(time.monotonic() - due)


async def report() -> dict[str, float]:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(15):
            while in_flight:
                await asyncio.sleep(0.1)
    await asyncio.sleep(1)  # For what libraries finish in the background.
    observer = await asyncpg.connect(f"postgresql://{database}")
    transactions = await observer.fetchval(
        "SELECT count(*) FROM pg_stat_activity WHERE state LIKE 'idle in %'")
    await observer.close()
    return {
        "connections left behind": (
            pool.get_size() - pool.get_idle_size() + engine.pool.checkedout()
            + len(cache.connection_pool._in_use_connections)
            + len(client._transport._pool._requests)),
        "transactions left behind": transactions,
        "locks left behind": len(await cache.keys("lock:*")),
        "requests never cancelled": never_cancelled + in_flight,
        "lateness, p99 in ms": round(servers.percentile_99(lateness) * 1e3),
    }


app.get("/work")(handle)
app.get("/report")(report)
uvicorn.run(app, host=servers.HOST, port=int(sys.argv[1]),
            log_level="critical", timeout_graceful_shutdown=1)
