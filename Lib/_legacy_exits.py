"""-X warn_legacy_exit: warn of each three-argument exit that "with" calls."""

import os
import re
import types
import warnings

_LIBRARY = os.path.dirname(os.path.realpath(__file__)) + os.sep
_MESSAGE = "takes three arguments"
_seen: set[tuple[str, int]] = set()


def _is_in_library(filename: str) -> bool:
    path = os.path.realpath(filename)
    return filename.startswith("<frozen ") or (
        path.startswith(_LIBRARY) and not re.search(
            r"\b(site|dist)-packages\b", path.removeprefix(_LIBRARY)))


def check_exit(method: object, is_async: bool) -> None:
    """Warn of a class's exit, which takes three arguments, unless it has."""
    for _ in range(100):  # Find the def that a decorator has wrapped.
        if not hasattr(method, "__wrapped__"):
            break
        method = method.__wrapped__
    if not isinstance(method, types.FunctionType):
        return
    place = method.__code__.co_filename, method.__code__.co_firstlineno
    if place in _seen:
        return
    _seen.add(place)
    if not _is_in_library(place[0]):
        warnings.warn_explicit(
            f"{method.__qualname__} {_MESSAGE}; "
            f"__{'a' * is_async}leave__ takes only the exception",
            DeprecationWarning, *place, method.__module__)


def _show_by_default() -> None:
    """Come before the filter that ignores DeprecationWarning, but after -W."""
    filters = list(warnings.filters)
    ignore = "ignore", None, DeprecationWarning, None, 0
    if ignore in filters:
        index = len(filters) - 1 - filters[::-1].index(ignore)
        warnings.filters.insert(index, (  # type: ignore[attr-defined]
            "default", re.compile(f".* {_MESSAGE};"), DeprecationWarning, None,
            0))


_show_by_default()
