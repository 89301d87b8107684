"""The functions of the inspect module that look for cleanup (PEP 419)."""

import sys
from _epilogue import chain_frames, cleanup_depth
from types import AsyncGeneratorType, CoroutineType, FrameType, GeneratorType

_FRAME_ATTRIBUTES: dict[type, str] = {
    GeneratorType: "gi_frame",
    CoroutineType: "cr_frame",
    AsyncGeneratorType: "ag_frame",
}


def _own_frame(obj: object) -> FrameType | None:
    if isinstance(obj, FrameType):
        return obj
    if type(obj) not in _FRAME_ATTRIBUTES:
        raise TypeError(f"expected a frame, generator, coroutine or "
                        f"asynchronous generator, not {type(obj).__name__}")
    frame: FrameType | None = getattr(obj, _FRAME_ATTRIBUTES[type(obj)])
    return frame


def isframeincleanup(obj: object) -> bool:
    """Return true if a frame, or a generator's own frame, is in cleanup.

    Coroutines and asynchronous generators count as generators.
    """
    frame = _own_frame(obj)
    return frame is not None and frame.f_in_cleanup > 0


def getcleanupframe(obj: object) -> FrameType | None:
    """Return the innermost frame that is in cleanup, or None.

    Given a frame, search it and its callers.  Given a generator, coroutine or
    asynchronous generator, search it and all that it is delegating to.
    """
    if obj is None:  # As a signal handler may be given for its frame.
        return None
    frame = _own_frame(obj)
    if frame is not obj:
        return next((link for link in reversed(chain_frames(obj))
                     if link.f_in_cleanup), None)
    while frame is not None and not frame.f_in_cleanup:
        frame = frame.f_back
    return frame


def getcleanupdepth(obj: object = None) -> int:
    """Return how many cleanup blocks enclose a frame and its callers.

    Given a generator, coroutine or asynchronous generator, count its own and
    those of all that it is delegating to.  The default is the caller's frame.
    """
    if obj is None:
        obj = sys._getframe(1)
    return 0 if _own_frame(obj) is None else cleanup_depth(obj)


isframeincleanup.__module__ = getcleanupframe.__module__ = "inspect"
getcleanupdepth.__module__ = "inspect"
