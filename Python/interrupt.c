/* Safe interrupts.

   The goal: an exception from a signal handler, or from
   PyThreadState_SetAsyncExc(), never cuts cleanup short, and a program can
   still always be stopped.

   Blocking signals during cleanup would cost system calls in every "with", and
   would delay handlers that raise nothing.  Running the handler later would
   run it twice or out of order.  Keeping a counter would slow every region
   down, and go wrong at every yield and greenlet switch.

   So nothing at all happens until a handler has run and raised.  Only then does
   _PyInterrupt_Decide() look at the stack.  If it names a time to come, the
   exception is put aside, and the thread *polls*, that is, asks again:

   - at every edge, which is where it is normally delivered;
   - wherever the eval breaker or signals are checked;
   - before waiting for a lock;
   - when a limit runs out, even in a system call (interrupt_timer.c).

   The holes that remain are listed in Doc/epilogue/interrupts.rst. */

#include "Python.h"
#include "pycore_call.h"        // _PyObject_Call()
#include "pycore_ceval.h"       // _Py_set_eval_breaker_bit()
#include "pycore_edges.h"
#include "pycore_fileutils.h"   // _Py_write_noraise()
#include "pycore_interrupt.h"
#include "pycore_roles.h"

#include <signal.h>
#ifdef HAVE_SYS_TIME_H
#  include <sys/time.h>         // ITIMER_REAL
#endif
#ifdef HAVE_UNISTD_H
#  include <unistd.h>           // isatty()
#endif

#define NOTICE_DELAY 0.5
#define NOTICE \
    "\nCleanup is running; press Ctrl-C again to force it to stop.\n"
#define STDERR 2

// A verdict stands for this long at most, or ten times as long as it took.
#define REVIEW_INTERVAL 0.1

static PyTime_t
now(void)
{
    PyTime_t time;
    (void)PyTime_MonotonicRaw(&time);
    return time;
}


/* Leaving */

// Stop holding the interrupt, and return it.
static PyObject *
take(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt held = thread->held;
    assert(held.exception != NULL);
    thread->held = (_PyHeldInterrupt){0};
    _Py_unset_eval_breaker_bit(tstate, _PY_INTERRUPT_HELD_BIT);
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_INTERRUPT, NULL);
    _PyInterrupt_RemoveTimer(thread);
    _PyEdges_RemoveTrap(tstate);
    Py_XDECREF(held.holder);    // Last, because they can run finalizers.
    Py_XDECREF(held.keeper);
    return held.exception;
}

// Raise an interrupt, in the context of the exception being handled.
static int
deliver(PyObject *interrupt)
{
    PyObject *handled = PyErr_GetHandledException();
    if (handled != NULL) {
        _PyInterrupt_Chain(interrupt, handled);
        Py_DECREF(handled);
    }
    PyErr_SetRaisedException(interrupt);
    return -1;
}

void
_PyInterrupt_Force(PyThreadState *tstate)
{
    _PyCleanup_Thread(tstate)->forced++;
}

static void
discard(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->held.exception != NULL) {
        Py_DECREF(take(tstate));
    }
}

static int
is_holding(PyThreadState *tstate)
{
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    if (held->is_async && _Py_atomic_load_int_relaxed(&held->is_withdrawn)) {
        discard(tstate);
    }
    return held->exception != NULL;
}

void
_PyInterrupt_Report(PyThreadState *tstate)
{
    if (!is_holding(tstate)) {
        return;
    }
    PyObject *raised = PyErr_GetRaisedException();
    (void)deliver(take(tstate));
    PyErr_FormatUnraisable("Exception ignored at the end of the thread that "
                           "was holding it");
    PyErr_SetRaisedException(raised);
}

void
_PyInterrupt_ClearThread(PyThreadState *tstate)
{
    if (tstate == _PyThreadState_GET()) {
        _PyInterrupt_Report(tstate);
    }
    discard(tstate);    // A daemon thread, or one that fork() left behind.
}

void
_PyInterrupt_AfterFork(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    thread->has_timer = 0;      // It stayed in the parent.
    discard(tstate);
    if (_PyCleanup_IsSafe(tstate->interp)) {
        thread->forked = _PyStacks_Stamp(tstate);
    }
}


/* Waiting */

// Go on holding, and see to it that the thread polls when that may change.
static void
wait_until(PyThreadState *tstate, const _PyInterruptVerdict *verdict,
           PyTime_t start)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt *held = &thread->held;
    if (start >= held->notice_time) {
        held->notice_time = PyTime_MAX;
        (void)_Py_write_noraise(STDERR, NOTICE, strlen(NOTICE));
    }
    if (verdict->holds.unmarked) {
        _PyEdges_SetTrap(tstate, 0);
    }
    // A hold can come to have only the patience without passing an edge.
    PyTime_t wake = _PyInterrupt_After(held->arrival,
                                       _PyHold_Patience(tstate->interp));
    wake = Py_MIN(wake > start ? wake : PyTime_MAX, verdict->deadline);
    wake = Py_MIN(wake, held->notice_time);
    if (held->last_call != 0) {
        wake = Py_MIN(wake, held->arrival);
    }
    if (wake != held->wake_time) {
        held->wake_time = wake;
        _PyInterrupt_SetTimer(thread, wake, verdict->holds.coroutine != NULL
                                            || verdict->is_parked);
    }
    PyTime_t review = Py_MAX(_PyInterrupt_After(start, REVIEW_INTERVAL),
                             start + 10 * (now() - start));
    held->review_time = Py_MIN(review, wake);
    _PyInterrupt_Remember(tstate, held, verdict);
}

static int
poll_at(PyThreadState *tstate, _PyHoldsQuery query, int is_locked_out)
{
    if (tstate->current_exception != NULL || !is_holding(tstate)) {
        return 0;
    }
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    PyTime_t time = now();
    if (time < held->review_time && !is_locked_out
        && _PyInterrupt_VerdictStands(tstate, held, query))
    {
        return 0;
    }
    _PyInterruptVerdict verdict =
        _PyInterrupt_Decide(tstate, held, query, is_locked_out, time);
    if (time < verdict.deadline) {
        wait_until(tstate, &verdict, time);
        return 0;
    }
    _PyInterrupt_Force(tstate);
    if (verdict.holds.kinds & _PyHold_SWALLOWER
        && _PyHold_Patience(tstate->interp) > 0)
    {
        // It ends the wait that it is raised in, and is then swallowed.  So it
        // stays held, for the program.
        held->arrival = time;
        held->review_time = 0;
        return deliver(Py_NewRef(held->exception));
    }
    return deliver(take(tstate));
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    if (edge->kind == _PyEdge_INSTRUCTION
        || (edge->kind == _PyEdge_CALL
            && _PyRoles_OfCallable(edge->callable) & _PyRole_TAKES_OVER))
    {
        return 0;
    }
    if (edge->kind == _PyRegions_START_OF_TRY && held->kinds == _PyHold_ENTER) {
        held->review_time = 0;  // Now it is in a guard.
    }
    _PyHoldsQuery query = {
        .moment = (edge->kind == _PyEdge_UNWIND ? _PyStacks_UNWINDING
                                                : _PyStacks_STEPPING),
        .position = edge->to,
        .is_leaving = edge->is_leaving,
    };
    return poll_at(tstate, query, 0);
}

int
_PyInterrupt_Poll(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->held.exception == NULL) {
        return 0;
    }
    return poll_at(tstate, (_PyHoldsQuery){0}, 0);
}

int
_PyInterrupt_PollBeforeWait(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    return tstate == NULL ? 0 : poll_at(tstate, (_PyHoldsQuery){0}, 1);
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


/* Arriving */

// The raised exception has arrived while another interrupt is held.
static int
second_gets_through(PyThreadState *tstate)
{
    PyObject *second = PyErr_GetRaisedException();
    _PyInterrupt_Force(tstate);
    (void)deliver(take(tstate));
    PyObject *first = PyErr_GetRaisedException();
    if (first != second) {
        _PyInterrupt_Unchain(second);
        _PyInterrupt_Chain(second, first);
    }
    Py_DECREF(first);
    PyErr_SetRaisedException(second);
    return -1;
}

// The raised exception is an interrupt, from the signal `signum` unless that is
// 0.  Return 0 if it is now held, or -1.
static int
arrive(PyThreadState *tstate, int signum, _PyInterruptSource source)
{
    if (is_holding(tstate)) {
        return second_gets_through(tstate);
    }
    if (!_PyCleanup_IsSafe(tstate->interp)) {
        return -1;
    }
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    source.born = Py_MAX(source.born, thread->forked);
    PyTime_t time = now();
    PyObject *exception = PyErr_GetRaisedException();
    _PyHeldInterrupt held = {
        .exception = exception,
        .source = source,
        .is_async = signum == 0,
        .is_repeat = _PyInterrupt_IsRepeat(tstate, exception, signum),
        .arrival = time,
        .patience_start = time,
        .notice_time = PyTime_MAX,
    };
    _PyInterruptVerdict verdict =
        _PyInterrupt_Decide(tstate, &held, (_PyHoldsQuery){0}, 0, time);
    if (time >= verdict.deadline) {
        PyErr_SetRaisedException(exception);
        return -1;
    }

    if (PyErr_GivenExceptionMatches(exception, PyExc_KeyboardInterrupt)
        && isatty(STDERR))
    {
        held.notice_time = _PyInterrupt_After(time, NOTICE_DELAY);
    }
    _PyInterrupt_Unchain(exception);
    thread->held = held;
    _Py_set_eval_breaker_bit(tstate, _PY_INTERRUPT_HELD_BIT);
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_INTERRUPT, at_edge);
    wait_until(tstate, &verdict, time);
    return 0;
}

#define UNKNOWN_SOURCE ((_PyInterruptSource){.timer = -1})

int
_PyInterrupt_AsyncArrived(PyThreadState *tstate)
{
    return arrive(tstate, 0, UNKNOWN_SOURCE);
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
            .born = _PyStacks_Stamp(tstate), .timer = -1};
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
    unsigned int forced = thread->forced;
    PyObject *result = _PyObject_Call(tstate, handler, args, NULL);
    // What got through inside the handler is not held again on its way out.
    if (result != NULL
        || (thread->forced != forced && thread->held.exception == NULL))
    {
        return result;
    }
    return arrive(tstate, signum, source) < 0 ? NULL : Py_None;
}
