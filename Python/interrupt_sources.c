/* Where interrupts come from: signal handlers, their timers, and other
   threads.  CPython calls this file, which hands each interrupt to
   interrupt.c. */

#include "Python.h"
#include "pycore_call.h"        // _PyObject_Call()
#include "pycore_ceval.h"       // _Py_set_eval_breaker_bit()
#include "pycore_interrupt.h"

#include <signal.h>
#ifdef HAVE_SYS_TIME_H
#  include <sys/time.h>         // ITIMER_REAL
#endif

#define UNKNOWN_SOURCE ((_PyInterruptSource){.timer = -1})

int
_PyInterrupt_AsyncArrived(PyThreadState *tstate)
{
    _PyInterruptSource source = UNKNOWN_SOURCE;
    source.settles =
        _Py_atomic_exchange_int(&_PyCleanup_Thread(tstate)->is_summoned, 0);
    return _PyInterrupt_Arrive(tstate, 0, source);
}

// The eval loop takes an asynchronous exception; a blocked call does not.
static int
answer_summons(PyThreadState *tstate)
{
    if (tstate->current_exception != NULL) {
        return 0;
    }
    PyObject *type = _Py_atomic_exchange_ptr(&tstate->async_exc, NULL);
    if (type == NULL) {
        _Py_atomic_store_int(&_PyCleanup_Thread(tstate)->is_summoned, 0);
        return 0;
    }
    PyErr_SetNone(type);
    Py_DECREF(type);
    return _PyInterrupt_AsyncArrived(tstate);
}

int
_PyInterrupt_Poll(PyThreadState *tstate)
{
    const _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (_Py_atomic_load_int_relaxed(&thread->is_summoned)) {
        return answer_summons(tstate);
    }
    return thread->held.exception == NULL ? 0 : _PyInterrupt_PollHeld(tstate);
}

int
_PyInterrupt_HandlePending(PyThreadState *tstate,
                           int (*handle)(PyThreadState *))
{
    int scoped = (_PyCleanup_IsSafe(tstate->interp)
                  && _PyStacks_EnterScope(tstate, _PyScope_EVAL_BREAKER));
    int result = handle(tstate);
    if (result == 0) {
        result = _PyInterrupt_Poll(tstate);
    }
    if (scoped) {
        _PyStacks_ExitScope(tstate, _PyScope_EVAL_BREAKER);
    }
    return result;
}

int
_PyInterrupt_Summon(PyInterpreterState *interp, unsigned long ident,
                    PyObject *type)
{
    int is_pending = 0;
    PyObject *replaced = NULL;
    HEAD_LOCK(interp->runtime);
    PyThreadState *tstate = interp->threads.head;
    while (tstate != NULL && tstate->thread_id != ident) {
        tstate = tstate->next;
    }
    if (tstate != NULL) {
        int *is_summoned = &_PyCleanup_Thread(tstate)->is_summoned;
        if (type != NULL) {
            replaced = _Py_atomic_exchange_ptr(&tstate->async_exc,
                                               Py_NewRef(type));
            _Py_atomic_store_int(is_summoned, 1);
            _Py_set_eval_breaker_bit(tstate, _PY_ASYNC_EXCEPTION_BIT);
        }
        is_pending = _Py_atomic_load_int(is_summoned);
    }
    if (is_pending) {
        _PyInterrupt_Wake(tstate);
    }
    HEAD_UNLOCK(interp->runtime);
    Py_XDECREF(replaced);
    return is_pending;
}

void
_PyInterrupt_SignalSent(int signum)
{
    if (0 < signum && signum < Py_NSIG && _Py_atomic_load_int(
            &_PyRuntime.signals.handlers[signum].tripped))
    {
        _PyCleanup_Thread(_PyThreadState_GET())->own_signal = signum;
    }
}

void
_PyInterrupt_TimerSet(int which, double seconds)
{
    PyThreadState *tstate = _PyThreadState_GET();
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    // Disarming changes nothing: the timer's signal may be pending already.
    if (seconds > 0 && _PyCleanup_IsSafe(tstate->interp)
        && (size_t)which < Py_ARRAY_LENGTH(thread->timers))
    {
        thread->timers[which] = (_PyInterruptSource){
            .born = _PyStacks_Stamp(tstate), .timer = seconds};
    }
}

static _PyInterruptSource
source_of(const _PyCleanupThreadState *thread, int signum)
{
#ifdef HAVE_SETITIMER
    int which = (signum == SIGALRM ? ITIMER_REAL
                 : signum == SIGVTALRM ? ITIMER_VIRTUAL
                 : signum == SIGPROF ? ITIMER_PROF : -1);
    if (which >= 0 && thread->timers[which].born != 0) {
        return thread->timers[which];
    }
#endif
    return UNKNOWN_SOURCE;
}

PyObject *
_PyInterrupt_CallHandler(PyThreadState *tstate, int signum, PyObject *handler,
                         PyObject *args)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    // The handler may set the timer again.
    _PyInterruptSource source = source_of(thread, signum);
    source.settles = thread->own_signal != signum;
    if (!source.settles) {
        thread->own_signal = 0;
    }
    unsigned int forced = thread->forced;
    int scoped = (_PyCleanup_IsSafe(tstate->interp)
                  && _PyStacks_EnterScope(tstate, _PyScope_SIGNAL));
    PyObject *result = _PyObject_Call(tstate, handler, args, NULL);
    if (scoped) {
        _PyStacks_ExitScope(tstate, _PyScope_SIGNAL);
    }
    // What got through inside the handler is not held again on its way out.
    if (result != NULL
        || (thread->forced != forced && thread->held.exception == NULL))
    {
        return result;
    }
    return _PyInterrupt_Arrive(tstate, signum, source) < 0 ? NULL : Py_None;
}
