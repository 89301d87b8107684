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

// A wrapper passes on the Ctrl-C that its child has got too, this soon after.
#define ECHO 0.05

int
_PyInterrupt_AsyncArrived(PyThreadState *tstate)
{
    return _PyInterrupt_Arrive(tstate, 0, UNKNOWN_SOURCE);
}

void
_PyInterrupt_Summon(PyThreadState *tstate, int summons)
{
    int *pending = &_PyCleanup_Thread(tstate)->summons;
    int old = _Py_atomic_load_int(pending);
    while (!_Py_atomic_compare_exchange_int(pending, &old, old | summons)) {
    }
    _Py_set_eval_breaker_bit(tstate, _PY_INTERRUPT_POLL_BIT);
}

int
_PyInterrupt_Poll(PyThreadState *tstate)
{
    if (!_Py_eval_breaker_bit_is_set(tstate, _PY_INTERRUPT_POLL_BIT)
        || tstate->current_exception != NULL)
    {
        return 0;
    }
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    int summons = _Py_atomic_exchange_int(&thread->summons, 0);
    if ((summons && tstate->interp->cleanup.answer(tstate, summons) < 0)
        || (thread->on_poll != NULL && thread->on_poll(tstate) < 0))
    {
        return -1;
    }
    if (thread->held.exception != NULL) {
        return _PyInterrupt_PollHeld(tstate, _PyHold_WHILE_RUNNING);
    }
    if (thread->on_poll == NULL) {
        _PyInterrupt_UpdateBreaker(tstate);
    }
    return 0;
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

void
_PyInterrupt_SignalSent(int signum)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(_PyThreadState_GET());
    if (0 < signum && signum < Py_NSIG
        && (_Py_atomic_load_int(&_PyRuntime.signals.handlers[signum].tripped)
            || _Py_atomic_load_int(&thread->summons)))
    {
        thread->own_signal = signum;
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
source_of(PyThreadState *tstate, int signum)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyInterruptSource source = UNKNOWN_SOURCE;
    int which = -1;
#ifdef HAVE_SETITIMER
    which = (signum == SIGALRM ? ITIMER_REAL
             : signum == SIGVTALRM ? ITIMER_VIRTUAL
             : signum == SIGPROF ? ITIMER_PROF : -1);
#endif
    if (which >= 0 && thread->timers[which].born != 0) {
        source = thread->timers[which];
    }
    source.is_soft = (tstate->interp->cleanup.settler != NULL && which < 0
                      && signum != SIGINT && signum != SIGTERM
                      && signum != SIGHUP);
    source.broke_call = errno == EINTR;
    source.is_outside = thread->own_signal != signum;
    if (!source.is_outside) {
        thread->own_signal = 0;
    }
    return source;
}

// Note a Ctrl-C from outside, and return whether it is close behind another.
static int
note_press(_PyCleanupThreadState *thread)
{
    PyTime_t now = _PyInterrupt_Now();
    if (thread->last_press != 0
        && now < _PyInterrupt_After(thread->last_press, ECHO))
    {
        return 1;
    }
    thread->last_press = now;
    return 0;
}

// Is what the first of two such signals raised still held or unwinding?
static int
is_first_pending(PyThreadState *tstate)
{
    PyObject *held = _PyCleanup_Thread(tstate)->held.exception;
    PyObject *raised = tstate->current_exception;
    return ((held != NULL && Py_IS_TYPE(held, Py_TYPE(raised)))
            || _PyInterrupt_IsRepeat(tstate, raised, SIGINT));
}

PyObject *
_PyInterrupt_CallHandler(PyThreadState *tstate, int signum, PyObject *handler,
                         PyObject *args)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    // The handler may set the timer again.
    _PyInterruptSource source = source_of(tstate, signum);
    int is_safe = _PyCleanup_IsSafe(tstate->interp);
    int is_echo = (is_safe && signum == SIGINT && source.is_outside
                   && note_press(thread));
    unsigned int forced = thread->forced;
    int outer_signal = thread->handled_signal;
    int outer_echo = thread->is_echo;
    thread->handled_signal = signum;
    thread->is_echo = is_echo;
    int scoped = is_safe && _PyStacks_EnterScope(tstate, _PyScope_SIGNAL);
    PyObject *result = _PyObject_Call(tstate, handler, args, NULL);
    if (scoped) {
        _PyStacks_ExitScope(tstate, _PyScope_SIGNAL);
    }
    thread->handled_signal = outer_signal;
    thread->is_echo = outer_echo;
    if (result != NULL) {
        if (thread->held.exception == NULL) {
            _Py_atomic_store_int(&thread->is_fenced, 0);
        }
        return result;
    }
    if (is_echo && is_first_pending(tstate)) {
        PyErr_Clear();
        return Py_None;
    }
    // What got through inside the handler is not held again on its way out.
    if (thread->forced != forced && thread->held.exception == NULL) {
        return NULL;
    }
    return _PyInterrupt_Arrive(tstate, signum, source) < 0 ? NULL : Py_None;
}
