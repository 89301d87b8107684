from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Generator,
    Iterator,
)
from types import TracebackType
from typing import Any, Protocol, TypeAlias, TypeVar, overload

_T = TypeVar("_T")
_R = TypeVar("_R")
_T_co = TypeVar("_T_co", covariant=True)
_R_co = TypeVar("_R_co", covariant=True)
_Kind: TypeAlias = type[BaseException] | None
_Exc: TypeAlias = BaseException | None
_Traceback: TypeAlias = TracebackType | None

class _Leaves(Protocol[_T_co]):
    def __leave__(self, exc: _Exc, /) -> _T_co: ...

class _AsyncLeaves(Protocol[_T_co]):
    def __aleave__(self, exc: _Exc, /) -> Awaitable[_T_co]: ...

class _Yields(Protocol[_T_co]):
    def __with__(self) -> Iterator[_T_co]: ...

class _YieldsOnly(Protocol[_T_co]):
    def __with__(self) -> Generator[_T_co, Any]: ...

class _ReturnsOnly(Protocol[_R_co]):
    def __with__(self) -> Generator[None, Any, _R_co]: ...

class _YieldsAndReturns(Protocol[_T_co, _R_co]):
    def __with__(self) -> Generator[_T_co, Any, _R_co]: ...

class _AsyncYields(Protocol[_T_co]):
    def __awith__(self) -> AsyncIterator[_T_co]: ...

class LeaveManager:
    def __exit__(
        self: _Leaves[_T], kind: _Kind, exc: _Exc, traceback: _Traceback, /
    ) -> _T: ...
    async def __aexit__(
        self: _AsyncLeaves[_T], kind: _Kind, exc: _Exc, tb: _Traceback, /
    ) -> _T: ...

class WithManager:
    @overload
    def __enter__(self: _YieldsOnly[_T]) -> _T: ...
    @overload
    def __enter__(self: _ReturnsOnly[_R]) -> _R: ...
    @overload
    def __enter__(self: _YieldsAndReturns[_T, _R]) -> _T | _R: ...
    @overload
    def __enter__(self: _Yields[_T]) -> _T: ...
    def __exit__(
        self, kind: _Kind, exc: _Exc, traceback: _Traceback, /
    ) -> bool | None: ...
    async def __aenter__(self: _AsyncYields[_T]) -> _T: ...
    async def __aexit__(
        self, kind: _Kind, exc: _Exc, traceback: _Traceback, /
    ) -> bool | None: ...

def short_exit(
    method: Callable[[_T, _Exc], _R] | Callable[[_T], _R],
) -> Callable[[_T, _Kind, _Exc, _Traceback], _R]: ...
