"""List the members of every module and class in the standard library.

This module also runs on stock CPython, to compare.
"""

import importlib
import pkgutil
import sys
import types

# These act when they are imported, or are not the library proper.
LEFT_OUT = {"__main__", "antigravity", "idlelib", "test", "this", "turtledemo"}


def load(name):
    if LEFT_OUT.isdisjoint(name.split(".")):
        try:
            module = importlib.import_module(name)
        except (ImportError, AttributeError, AssertionError, LookupError):
            return  # It is for another platform.
        yield name, module
        for child in pkgutil.iter_modules(getattr(module, "__path__", ())):
            yield from load(f"{name}.{child.name}")


def members():
    """Map each name to its own members, and to those that it inherits."""
    modules = [item for name in sorted(sys.stdlib_module_names)
               for item in load(name)]
    # What a module imports is no part of what it offers.
    found = {name: [sorted(key for key, value in vars(module).items()
                           if not isinstance(value, types.ModuleType)
                           and key != "__warningregistry__"), []]
             for name, module in modules}
    pending, seen = [object], set()
    while pending:
        if (cls := pending.pop()) not in seen:
            seen.add(cls)
            pending += type.__subclasses__(cls)
            own, inherited = found.setdefault(
                f"{cls.__module__}.{cls.__qualname__}", [[], []])
            own += vars(cls)
            inherited += (set(dir(cls))
                          - {k for base in cls.__mro__ for k in vars(base)})
    return found
