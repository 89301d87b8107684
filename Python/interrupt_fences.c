/* Where settling ends.

   Letting an interrupt settle is as if its signal had come a moment later, but
   only while the program can learn nothing of it.  Other processes may have
   got the same signal on time, and died of it.  So settling ends at the first
   of these *fences*.  Cleanup still holds the interrupt there, as anywhere. */

#include "Python.h"
#include "pycore_interrupt.h"

#include <sys/stat.h>

enum {
    // Another thread may pass the result on, so it fences the main one too.
    SHARED = 1,
    // Raising in the call would lose its result, so raise as it returns.
    AFTER = 2,
    // Nothing is left to raise a stop in later, so nothing holds one.
    FINAL = 4,
};

static const struct {
    int flags;
    _PyHoldColumn column;
} fences[] = {
    // End of file, a broken pipe, a reset; a call that was interrupted.
    [_PyFence_RESULT] = {SHARED},
    // A child's status, or the news that a pipe has hung up.
    [_PyFence_STATUS] = {SHARED | AFTER},
    // Starting or forking a process, and becoming one.
    [_PyFence_START] = {0, _PyHold_WHILE_STARTING},
    [_PyFence_EXEC] = {FINAL, _PyHold_WHILE_STARTING},
    // The end of the program.
    [_PyFence_END] = {0},
    // A call that sets a timer, a handler or the mask.
    [_PyFence_SIGNALS] = {0},
    // These two are in the program's own code, where the settler finds them.
    // The task is about to suspend or end.
    [_PyFence_TASK] = {AFTER},
    // A block that would catch the interrupt is about to be left.
    [_PyFence_CATCHER] = {AFTER},
};

// Is an interrupt settling, or might one be about to?
static int
is_pending(PyThreadState *tstate)
{
    const _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    return (_Py_atomic_load_int64_relaxed(&thread->held.settle_until) != 0
            || _Py_atomic_load_int_relaxed(&thread->summons)
            || (tstate == _PyRuntime.main_tstate
                && _Py_atomic_load_int(&_PyRuntime.signals.is_tripped)));
}

static void
put_up(PyThreadState *tstate)
{
    if (is_pending(tstate)) {
        _Py_atomic_store_int(&_PyCleanup_Thread(tstate)->is_fenced, 1);
    }
}

int
_PyInterrupt_Fence(_PyFence fence)
{
    PyThreadState *tstate = _PyThreadState_GET();
    int flags = fences[fence].flags;
    int is_graceful = tstate->interp->cleanup.settler != NULL;
    if (!(flags & FINAL ? _PyCleanup_IsSafe(tstate->interp) : is_graceful)) {
        return 0;
    }
    put_up(tstate);
    if (flags & SHARED && _Py_IsMainInterpreter(tstate->interp)) {
        put_up(_PyRuntime.main_tstate);
    }
    if (flags & AFTER || tstate->current_exception != NULL) {
        return 0;
    }
    int saved_errno = errno;
    int result = PyErr_CheckSignals();
    const _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    if (result == 0 && held->exception != NULL) {
        if (flags & FINAL && _PyInterrupt_IsStop(held->exception)) {
            result = _PyInterrupt_Deliver(tstate);
        }
        else if (is_graceful && held->source.is_outside) {
            result = _PyInterrupt_PollHeld(tstate, fences[fence].column);
        }
    }
    errno = saved_errno;
    return result;
}

int
_PyInterrupt_FenceAtEnd(int fd)
{
    PyThreadState *tstate = _PyThreadState_GET();
    struct stat status;
    if (tstate->interp->cleanup.settler == NULL
        || !(is_pending(tstate) || is_pending(_PyRuntime.main_tstate))
        || (fstat(fd, &status) == 0 && S_ISREG(status.st_mode)))
    {
        return 0;
    }
    return _PyInterrupt_Fence(_PyFence_RESULT);
}

int
_PyInterrupt_FenceAtError(int error)
{
    switch (error) {
        case ECONNABORTED:
        case ECONNREFUSED:
        case ECONNRESET:
        case EINTR:
        case EIO:       // A terminal that has hung up.
        case EPIPE:
            return _PyInterrupt_Fence(_PyFence_RESULT);
        default:
            return 0;
    }
}
