"""Make mock's autospec keep the form of a manager's exit.

"with" chooses an exit's arguments by its name and its signature, and a double
that takes *args would hide both.
"""

import inspect
from _epilogue import is_trampoline, with_adapter
from collections.abc import Callable, Collection, Iterator
from typing import Any

_EXITS = {"__exit__": "__leave__", "__aexit__": "__aleave__"}
_Adapter = type(with_adapter(False, False))


def _short_parameters(function: Any) -> tuple[str, ...]:
    """Return the parameters of an exit that takes fewer than three."""
    if not inspect.isfunction(function):
        return ()
    code = function.__code__
    if code.co_flags & inspect.CO_VARARGS or code.co_argcount > 2:
        return ()
    return code.co_varnames[:code.co_argcount]


def keep_form(source: str, original: Any, name: str | None) -> str:
    """Adapt the source of the function that stands in for original."""
    if (name or original.__name__) in _EXITS:
        if parameters := _short_parameters(original):
            # The mock itself stands for an argument that was left out.
            names = [f"a{i}" for i in range(len(parameters))]
            head = ", ".join(f"{name}=mock" for name in names)
            given = f"*[a for a in [{', '.join(names)}] if a is not mock]"
            source = source.replace("*args", f"{head}, /", 1)
            return source.replace("*args", given)
    return source


def as_function(spec: Any) -> Any:
    """Return a function for a generated method, so that its double is one."""
    if not (is_trampoline(spec) or type(spec) is _Adapter):
        return spec
    scope: dict[str, Any] = {}
    keyword = "async def" if inspect.iscoroutinefunction(spec) else "def"
    exec(f"{keyword} {spec.__name__}{inspect.signature(spec)}: pass", scope)
    return scope[spec.__name__]


def _forward(name: str, count: int) -> Callable[[Any, object], Any]:
    return lambda mock, exc: getattr(mock, name)(*[exc][:count])


def leave_methods(mock: Any, names: Collection[str],
                  proxy: type) -> Iterator[tuple[str, object]]:
    """Yield what the type of a MagicMock needs, given its spec's names."""
    for exit, leave in _EXITS.items():
        method = proxy(leave, mock) if leave in names else None
        if not method and exit in names and mock._spec_class is not None:
            real = inspect.getattr_static(mock._spec_class, exit, None)
            if parameters := _short_parameters(real):
                method = _forward(exit, len(parameters) - 1)
        if method:
            # A mock assigns a method when it is first used, and the name that
            # is assigned last wins.
            getattr(mock, exit, None)
            yield leave, method
