#ifndef Py_INTERNAL_CLEANUP_H
#define Py_INTERNAL_CLEANUP_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_interp.h"

/* Access to the state in pycore_cleanup_state.h, for every layer.
   Doc/epilogue/internals.rst describes the layers. */

static inline _PyCleanupThreadState *
_PyCleanup_Thread(PyThreadState *tstate)
{
    _PyThreadStateImpl *impl = (_PyThreadStateImpl *)tstate;
    if (impl == &tstate->interp->_initial_thread) {
        return &tstate->interp->cleanup.initial_thread;
    }
    return (_PyCleanupThreadState *)(impl + 1);
}

static inline int
_PyCleanup_IsWatched(PyInterpreterState *interp)
{
    return _Py_atomic_load_int_relaxed(&interp->cleanup.watchers) != 0;
}

static inline void
_PyCleanup_AddWatchers(PyInterpreterState *interp, int count)
{
    _Py_atomic_add_int(&interp->cleanup.watchers, count);
}

// Are safe interrupts on?
static inline int
_PyCleanup_IsSafe(PyInterpreterState *interp)
{
    return _Py_atomic_load_int_relaxed(&interp->cleanup.safe_interrupts);
}

#endif /* !Py_INTERNAL_CLEANUP_H */
