/* Safe interrupts.

   The goal: an exception from a signal handler, or from
   PyThreadState_SetAsyncExc(), never cuts cleanup short, and a program can
   still always be stopped.

   Blocking signals during cleanup would cost system calls in every "with", and
   would delay handlers that raise nothing.  Running the handler later would
   run it twice or out of order.  Keeping a counter would slow every region
   down, and go wrong at every yield and greenlet switch.

   So nothing at all happens until a handler has run and raised.  Only then
   does _PyInterrupt_Decide() look at the stack.  If it names a time to come,
   the exception is put aside, and the thread *polls*, that is, asks again:

   - at every edge, which is where it is normally delivered;
   - wherever the eval breaker or signals are checked;
   - before waiting for a lock;
   - when a limit runs out, even in a system call (interrupt_timer.c).

   The holes that remain are listed in Doc/epilogue/interrupts.rst. */

#include "Python.h"
#include "pycore_ceval.h"       // _Py_set_eval_breaker_bit()
#include "pycore_edges.h"
#include "pycore_fileutils.h"   // _Py_write_noraise()
#include "pycore_interrupt.h"
#include "pycore_roles.h"

#ifdef HAVE_UNISTD_H
#  include <unistd.h>           // isatty()
#endif

#define NOTICE_DELAY 0.5
#define NOTICE \
    "\nCleanup is running; press Ctrl-C again to force it to stop.\n"
#define STDERR 2

// A verdict stands for this long at most, or ten times as long as it took.
#define REVIEW_INTERVAL 0.1

// A thread that was not run when its time to settle ran out gets this much.
#define OVERRUN 0.004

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
    Py_XDECREF(held.floor);
    Py_XDECREF(held.shallowest.frame);
    Py_XDECREF(held.deputy.frame);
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
    // A thread that is ending has done what signal.Terminated asks.
    if (!PyErr_ExceptionMatches(tstate->interp->cleanup.terminated_type)) {
        PyErr_FormatUnraisable("Exception ignored at the end of the thread "
                               "that was holding it");
    }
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
    if (verdict->holds.unmarked || held->settle_until > start) {
        _PyEdges_SetTrap(tstate, held->settle_until > start);
    }
    // A hold can come to have only the patience without passing an edge.
    PyTime_t wake = _PyInterrupt_After(held->arrival,
                                       _PyHold_Patience(tstate->interp));
    wake = Py_MIN(wake > start ? wake : PyTime_MAX, verdict->deadline);
    wake = Py_MIN(wake, held->notice_time);
    if (held->settle_until > start) {
        wake = Py_MIN(wake, held->settle_until);
    }
    if (held->last_call != 0) {
        wake = Py_MIN(wake, held->arrival);
    }
    if (wake != held->wake_time) {
        held->wake_time = wake;
        _PyInterrupt_SetTimer(thread, wake, verdict->holds.coroutine != NULL
                                            || verdict->is_parked
                                            || held->settle_until > start);
    }
    PyTime_t review = Py_MAX(_PyInterrupt_After(start, REVIEW_INTERVAL),
                             start + 10 * (now() - start));
    held->review_time = (held->settle_until > start
                         ? start + (held->settle_until - start) / 2
                         : Py_MIN(review, wake));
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
    if (held->settle_until > held->arrival && !held->has_overrun
        && time > _PyInterrupt_After(held->settle_until, OVERRUN / 4)
        && _PyStacks_IsStepping(tstate, &query))
    {
        held->has_overrun = 1;
        held->settle_until = _PyInterrupt_After(time, OVERRUN);
        held->wake_time = held->settle_until;
        _PyInterrupt_SetTimer(_PyCleanup_Thread(tstate), held->wake_time, 1);
    }
    if (time < held->settle_until) {
        if (time >= held->review_time) {
            held->review_time = PyTime_MAX;
            _PyEdges_SetTrap(tstate, 1);    // For the calls made since.
        }
        return 0;
    }
    if (held->settle_until != 0) {
        held->settle_until = held->review_time = 0;
        _PyEdges_RemoveTrap(tstate);    // It need no longer be stepwise.
    }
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
    const _PySettler *settler = tstate->interp->cleanup.settler;
    if (held->settle_until != 0
        && (settler == NULL || settler->is_quiet(held, edge, now())))
    {
        held->settle_until = held->arrival;
    }
    else if (edge->kind == _PyEdge_INSTRUCTION) {
        return 0;
    }
    if (edge->kind == _PyEdge_CALL
        && _PyRoles_OfCallable(edge->callable) & _PyRole_TAKES_OVER)
    {
        return 0;
    }
    if (edge->kind == _PyRegions_START_OF_TRY
        && held->kinds == _PyHold_ENTER)
    {
        held->review_time = 0;  // Now it is in a guard.
    }
    return poll_at(tstate, _PyEdges_Query(edge), 0);
}

int
_PyInterrupt_PollHeld(PyThreadState *tstate)
{
    return poll_at(tstate, (_PyHoldsQuery){0}, 0);
}

int
_PyInterrupt_PollUnsettled(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    if (held->settle_until == 0) {
        return 0;
    }
    held->settle_until = held->arrival;
    return poll_at(tstate, (_PyHoldsQuery){0}, 0);
}

int
_PyInterrupt_PollBeforeWait(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    return tstate == NULL ? 0 : poll_at(tstate, (_PyHoldsQuery){0}, 1);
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

int
_PyInterrupt_Arrive(PyThreadState *tstate, int signum,
                    _PyInterruptSource source)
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
    const _PySettler *settler = tstate->interp->cleanup.settler;
    if (settler != NULL && source.settles && tstate->interp->cleanup.grace > 0
        && settler->begin(tstate, &held))
    {
        held.settle_until = _PyInterrupt_After(time, _PyHold_SETTLING_SECONDS);
    }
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
