"""The job that every program runs, and the check of what it has left.

Usage: jobs.py check | load PORT
"""

import contextlib
import os
import socket
import sys
import tempfile
import time
import uuid
from pathlib import Path

PARTS = 10
# A job that begins this long after the signal is new work.
LATE = 1.0


def job(number: object = 0) -> int:
    """Write a result piece by piece, and publish it whole."""
    print("<ready>", flush=True)
    with open("begun", "a") as log:
        print(time.time(), file=log)
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(PARTS):
            with open(draft := Path(folder, "draft"), "a") as file:
                file.write("x")
            time.sleep(0.02)
        draft.replace(f"result-{uuid.uuid4()}")
    return PARTS


def check() -> None:
    if any(path.stat().st_size != PARTS for path in Path().glob("result-*")):
        sys.exit("a result is not whole")
    latest = float(os.environ["STOPCHECK_SIGNALLED"]) + LATE
    if any(float(line) > latest for path in Path().glob("begun")
           for line in path.read_text().split()):
        sys.exit("a job began after the stop")


def load(port: str) -> None:
    """Keep a server busy."""
    while True:
        with (contextlib.suppress(OSError),
              socket.create_connection(("127.0.0.1", int(port))) as server):
            server.sendall(b"GET / HTTP/1.0\r\n\r\n")
            server.recv(1000)
        time.sleep(0.01)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
