from collections.abc import AsyncGenerator, Coroutine, Generator
from types import FrameType
from typing import Any, TypeAlias

_HasFrame: TypeAlias = (
    FrameType
    | Generator[Any, Any, Any]
    | Coroutine[Any, Any, Any]
    | AsyncGenerator[Any, Any]
)

def isframeincleanup(obj: _HasFrame) -> bool: ...
def getcleanupframe(obj: _HasFrame | None) -> FrameType | None: ...
def getcleanupdepth(obj: _HasFrame | None = None) -> int: ...
