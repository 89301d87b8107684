"""On SIGTERM, tell the workers of pytest-xdist.

Its session would otherwise wait five seconds for them, while they start more
tests.  This reads a few of its private names, and where one has gone does
nothing.  "make storm-programs" tries it on the real package.
"""

import _graceful

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType


def _tell_workers(frames: "list[FrameType]") -> bool:
    session = next((frame.f_locals.get("self") for frame in frames
                    if frame.f_globals.get("__name__") == "xdist.dsession"
                    and frame.f_code.co_name == "pytest_runtestloop"), None)
    for gateway in getattr(getattr(session, "nodemanager", None), "group", ()):
        if gateway.spec.popen:  # The others are on other machines.
            gateway._io.popen.terminate()
    return False  # The session itself is unwound by the exception.


_graceful.schedulers.append(_tell_workers)
