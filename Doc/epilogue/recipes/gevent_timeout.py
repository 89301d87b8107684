"""A gevent Timeout that waits for the cleanup that it encloses."""

import contextlib
import inspect
import time
from collections.abc import Iterator

import gevent


@contextlib.contextmanager
def timeout(seconds: float, grace: float = 10) -> Iterator[None]:
    def check() -> None:
        if (inspect.getcleanupdepth(target.gr_frame) <= depth
                or time.monotonic() > give_up):
            timer.stop()
            target.throw(gevent.Timeout(seconds))

    target, depth = gevent.getcurrent(), inspect.getcleanupdepth()
    give_up = time.monotonic() + seconds + grace
    with gevent.get_hub().loop.timer(seconds, 0.01) as timer:
        timer.start(check, update=True)
        yield
