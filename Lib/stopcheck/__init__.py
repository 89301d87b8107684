"""Rehearse a stop before switching graceful mode on.

    python -m stopcheck [options] -- COMMAND...

It runs the command many times and stops it at a random instant, with the modes
off and with PYTHON_GRACEFUL=1 in turn.  The exit status is 0 if graceful mode
is no worse, 1 if it is worse, and 2 if the command could not be tried.
"""


class CannotTry(Exception):
    """The rehearsal would say nothing about the command."""
