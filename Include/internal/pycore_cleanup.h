#ifndef Py_INTERNAL_CLEANUP_H
#define Py_INTERNAL_CLEANUP_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_regions.h"
#include "pycore_frame.h"
#include "pycore_interp.h"

/* Cleanup tracking (PEP 419): what happens at the edges of regions.

   A region is left at a mark, or by an exception.  At either the eval loop
   tests one word, `watchers`, and goes on if it is zero.  Otherwise it calls
   Python/cleanup_events.c, which runs the thread's cleanup hook, delivers a
   held interrupt, or finishes skipping the body of a "with". */

extern PyStatus _PyCleanup_Init(PyInterpreterState *interp);
extern void _PyCleanup_Fini(PyInterpreterState *interp);
extern void _PyCleanup_ClearThread(PyThreadState *tstate);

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


/* A scope records that C code is doing something on top of a frame.  Scopes
   are tied to frames, and kept off the C stack, because a greenlet switch
   replaces both: a scope applies only while its frame is on the stack. */

enum {
    _PyCleanup_IN_HOOK = 1,         // Running the cleanup hook.
    _PyCleanup_IN_FINALIZER = 2,
    _PyCleanup_BETWEEN_INSTRUCTIONS = 4,    // Serving the eval breaker.
};

// Return 0, with no exception set, if there is no memory for the scope.
extern int _PyCleanup_EnterScope(PyThreadState *tstate, int kind);
extern void _PyCleanup_ExitScope(PyThreadState *tstate, int kind);

// Return the kinds of the scopes on `frame`, which may be NULL.
extern int _PyCleanup_ScopesOn(PyThreadState *tstate,
                               const _PyInterpreterFrame *frame);


// Return the position of the instruction that `frame` is at.
extern int _PyCleanup_FramePosition(_PyInterpreterFrame *frame);

// frame.f_in_cleanup
extern int _PyCleanup_Count(_PyInterpreterFrame *frame);
extern PyObject *_PyCleanup_GetCount(PyFrameObject *frame, void *unused);

extern void _PyCleanup_SetHook(PyThreadState *tstate, PyObject *hook);

// Call this thread's hook, if it should be called, because the count of
// `frame` has fallen to zero.  No exception may be raised.
extern int _PyCleanup_CallHook(PyThreadState *tstate,
                               _PyInterpreterFrame *frame);

// Move the instruction pointer of `frame` for a debugger.
extern int _PyCleanup_Jump(_PyInterpreterFrame *frame, int index);

// Set the exception `earlier` as the ultimate context of `later`.
extern void _PyCleanup_Chain(PyObject *later, PyObject *earlier);


/* Events from the eval loop */

// `frame` is at a mark.  Return -1 on error, or else 0.
extern int _PyCleanup_AtMark(PyThreadState *tstate,
                             _PyInterpreterFrame *frame);

// The raised exception is about to be unwound from the code unit `index`.
// It may be replaced.
extern void _PyCleanup_AtUnwind(PyThreadState *tstate,
                                _PyInterpreterFrame *frame, int index);

#endif /* !Py_INTERNAL_CLEANUP_H */
