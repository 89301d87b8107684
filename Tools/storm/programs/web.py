"""Servers whose every request is a job.  Usage: web.py trio|gevent PORT"""

import asyncio
import functools
import sys
from typing import Any

from jobs import job


def wsgi(environ: object, start_response: Any) -> list[bytes]:
    job()
    start_response("200 OK", [])
    return [b"done"]


async def asgi(scope: object, receive: object, send: Any) -> None:
    await asyncio.to_thread(job)
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})


def serve_trio(port: int) -> None:
    import trio

    async def handle(stream: Any) -> None:
        await trio.to_thread.run_sync(job)

    trio.run(functools.partial(trio.serve_tcp, handle, port, host="127.0.0.1"))


def serve_gevent(port: int) -> None:
    from gevent import monkey, pywsgi

    monkey.patch_all()
    pywsgi.WSGIServer(("127.0.0.1", port), wsgi).serve_forever()


if __name__ == "__main__":
    globals()[f"serve_{sys.argv[1]}"](int(sys.argv[2]))
