"""Tell type checkers about Epilogue's managers.

These do nothing when the program runs.  "python -m epilogue_typing" writes the
stubs that give them their meaning, and that describe Epilogue's other names.
"""

__all__ = ["LeaveManager", "WithManager", "short_exit"]


class LeaveManager:
    """The base of a class that has __leave__ or __aleave__."""

    __slots__ = ()


class WithManager:
    """The base of a class that has __with__ or __awith__."""

    __slots__ = ()


def short_exit(method: object) -> object:
    """Decorate an __exit__ or __aexit__ that takes one argument, or none."""
    return method
