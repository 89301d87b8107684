"""Put a connection pool under random timeouts, and count lost connections.

Releasing a connection awaits the server, as it does in database clients.  The
exit status is 1 if a connection is lost with safe interrupts on.
"""

import argparse
import asyncio
import contextlib
import random
import subprocess
import sys
from collections.abc import AsyncIterator

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
CLIENTS = 4
LONGEST_TIMEOUT = 0.001


async def echo(reader: asyncio.StreamReader,
               writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        async for line in reader:
            writer.write(line)


async def ask(connection: Connection, line: bytes) -> None:
    reader, writer = connection
    writer.write(line)
    while await reader.readline() != line:
        pass  # The answer to a request that timed out.


class Pool:
    def __init__(self) -> None:
        self.idle: list[Connection] = []

    @contextlib.asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        connection = self.idle.pop()
        try:
            yield connection
        finally:
            await ask(connection, b"RESET\n")
            self.idle.append(connection)


async def client(port: int, requests: int) -> tuple[int, int]:
    """Return the number of timeouts, and of connections lost."""
    pool = Pool()
    timeouts = lost = 0
    for _ in range(requests):
        if not pool.idle:
            pool.idle.append(await asyncio.open_connection("127.0.0.1", port))
        [(_, writer)] = pool.idle
        try:
            async with asyncio.timeout(random.uniform(0, LONGEST_TIMEOUT)):
                async with pool.connection() as connection:
                    await ask(connection, b"QUERY\n")
        except TimeoutError:
            timeouts += 1
        if not pool.idle:
            lost += 1
            writer.close()
    for _, writer in pool.idle:
        writer.close()
    return timeouts, lost


async def work(requests: int) -> None:
    shares = [len(range(i, requests, CLIENTS)) for i in range(CLIENTS)]
    async with await asyncio.start_server(echo, "127.0.0.1") as server:
        port = server.sockets[0].getsockname()[1]
        counts = await asyncio.gather(*(client(port, n) for n in shares))
    print(*map(sum, zip(*counts, strict=True)))


def measure(label: str, command: list[str], requests: int) -> int:
    timeouts, lost = map(int, subprocess.check_output(
        [*command, "-E", __file__, "--worker", f"--requests={requests}"],
    ).split())
    print(f"{label:34}{requests:10,}{timeouts:10,}{lost:18,}", flush=True)
    return lost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=10_000)
    parser.add_argument("--stock", metavar="PYTHON",
                        help="compare with this (default: the mode off)")
    parser.add_argument("--worker", action="store_true",
                        help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        asyncio.run(work(args.requests))
        return 0
    print(f"{'A pool under random timeouts':34}{'requests':>10}"
          f"{'timeouts':>10}{'connections lost':>18}")
    measure("stock" if args.stock else "mode off",
            [args.stock or sys.executable], args.requests)
    return bool(measure("safe_interrupts",
                        [sys.executable, "-X", "safe_interrupts"],
                        args.requests))


if __name__ == "__main__":
    sys.exit(main())
