"""Drive a web service with random deadlines and disconnects, then stop it.

The exit status is 1 if a mode loses a cancellation or hangs.
"""

import argparse
import asyncio
import contextlib
import json
import random
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import servers

CLIENTS = 4
LONGEST = 0.02  # About as long as a request's work.
GIVE_UP = 30
SHUTDOWN = "shutdown, in ms"


async def request(port: int, deadline: float, patience: float) -> None:
    reader, writer = await asyncio.open_connection(servers.HOST, port)
    with contextlib.closing(writer):
        writer.write(f"GET /work?seconds={deadline:f} HTTP/1.1\r\n"
                     f"Host: storm\r\n\r\n".encode())
        with contextlib.suppress(TimeoutError, ConnectionError):
            await asyncio.wait_for(reader.readline(), patience)


async def drive(port: int, requests: int) -> None:
    async def client(rng: random.Random) -> None:
        for _ in range(requests // CLIENTS):
            await request(port, rng.uniform(0, 2 * LONGEST),
                          rng.uniform(0, 2 * LONGEST))
            await asyncio.sleep(LONGEST / 2)

    await asyncio.gather(*(client(random.Random(i)) for i in range(CLIENTS)))


async def stop(port: int, service: "subprocess.Popen[bytes]") -> float:
    """Return the time that the service takes to stop, with work in flight."""
    async with asyncio.TaskGroup() as group:
        for _ in range(CLIENTS):
            group.create_task(request(port, 1000, GIVE_UP))
        await asyncio.sleep(0.1)
        start = time.monotonic()
        service.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            await asyncio.to_thread(service.wait, GIVE_UP)
        return time.monotonic() - start


def measure(command: list[str], requests: int) -> dict[str, int]:
    port = servers.free_port()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with servers.all_three() as ports, subprocess.Popen(
        [*command, Path(__file__).with_name("service_app.py"), str(port),
         json.dumps(ports)], stderr=subprocess.DEVNULL,
    ) as service:
        try:
            servers.wait_for_port(port, service)
            asyncio.run(drive(port, requests))
            with opener.open(f"http://{servers.HOST}:{port}/report") as reply:
                report = {row: int(n) for row, n in json.load(reply).items()}
            report[SHUTDOWN] = round(asyncio.run(stop(port, service)) * 1e3)
        finally:
            service.kill()
    return report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--stock", metavar="PYTHON", default=sys.executable,
                        help="compare with this (default: the modes off)")
    args = parser.parse_args()
    reports = {"stock": measure([args.stock], args.requests)}
    for mode in "safe_interrupts", "graceful":
        reports[mode] = measure([sys.executable, "-X", mode], args.requests)
    print(f"{f'After {args.requests:,} requests':26}",
          *(f"{name:>17}" for name in reports), sep="")
    for row in reports["stock"]:
        print(f"{row:26}",
              *(f"{report[row]:17,}" for report in reports.values()), sep="")
    del reports["stock"]
    return any(report["requests never cancelled"]
               or report[SHUTDOWN] >= GIVE_UP * 1e3
               for report in reports.values())


if __name__ == "__main__":
    sys.exit(main())
