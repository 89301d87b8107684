/* Let a signal's handler wait while the main thread holds one of the standard
   library's own locks.

   A handler that sets an Event, or shuts an executor down, takes a lock that
   the code beneath it may hold, and would wait for itself for ever
   (python/cpython#126434, python/cpython#121649). */

#include "Python.h"
#include "pycore_ceval.h"       // _PyEval_SignalReceived()
#include "pycore_graceful.h"
#include "pycore_interrupt.h"
#include "pycore_regions.h"
#include "pycore_roles.h"

static int
holds_library_lock(PyThreadState *tstate)
{
    int is_parked = 0;
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyStacks_Caller(frame))
    {
        int roles = _PyRoles_Of(frame);
        if (roles & _PyRole_PARKS
            && _PyStacks_Position(frame) & _PyRegions_GUARDED)
        {
            is_parked = 1;
        }
        else if (roles & _PyRole_LOCKS
                 && (_PyRegions_COUNT(_PyStacks_Position(frame))
                     || _PyRegions_FindCleanup(
                         _PyFrame_GetCode(frame),
                         _PyInterpreterFrame_LASTI(frame), 0) >= 0))
        {
            if (!is_parked) {
                return 1;
            }
            is_parked = 0;
        }
    }
    return 0;
}

static int
should_wait(PyThreadState *tstate, int signum, PyObject *handler)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (!_PyGraceful_IsEnabled(tstate->interp) || PyCFunction_Check(handler)
        || thread->own_signal == signum || thread->held.exception != NULL
        || _Py_atomic_load_int(&thread->is_fenced)
        || !holds_library_lock(tstate))
    {
        return 0;
    }
    PyTime_t now = _PyInterrupt_Now();
    int is_new = thread->postponed == 0;
    thread->postponed = is_new ? now : thread->postponed;
    PyTime_t end = _PyInterrupt_After(thread->postponed,
                                      tstate->interp->cleanup.settle);
    return now < end && (!is_new || _PyInterrupt_SetTimer(thread, end));
}

int
_PyGraceful_Postpone(PyThreadState *tstate, int signum, PyObject *handler)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (should_wait(tstate, signum, handler)) {
        _Py_atomic_store_int(&_PyRuntime.signals.handlers[signum].tripped, 1);
        _Py_atomic_store_int(&_PyRuntime.signals.is_tripped, 1);
        _PyEval_SignalReceived();
        return 1;
    }
    if (thread->postponed != 0 && thread->held.exception == NULL) {
        _PyInterrupt_RemoveTimer(thread);
    }
    thread->postponed = 0;
    return 0;
}
