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
   - before waiting for a lock, and at a fence (interrupt_fences.c);
   - when a limit runs out, even in a system call (interrupt_timer.c).

   The holes that remain are listed in Doc/epilogue/modes.rst. */

#include "Python.h"
#include "pycore_ceval.h"       // _Py_set_eval_breaker_bit()
#include "pycore_edges.h"
#include "pycore_interrupt.h"
#include "pycore_roles.h"

#ifdef HAVE_UNISTD_H
#  include <unistd.h>           // isatty()
#endif

#define NOTICE_DELAY 0.5
#define STDERR 2

// A verdict stands for this long at most, or ten times as long as it took.
#define REVIEW_INTERVAL 0.1

// A thread that was not run when its time to settle ran out gets this much.
#define OVERRUN 0.004

static int
needs_polls(const _PyCleanupThreadState *thread)
{
    return (thread->held.exception != NULL || thread->on_poll != NULL
            || _Py_atomic_load_int(&thread->summons));
}

void
_PyInterrupt_UpdateBreaker(PyThreadState *tstate)
{
    // In this order, so as not to miss a summons.
    _Py_unset_eval_breaker_bit(tstate, _PY_INTERRUPT_POLL_BIT);
    if (needs_polls(_PyCleanup_Thread(tstate))) {
        _Py_set_eval_breaker_bit(tstate, _PY_INTERRUPT_POLL_BIT);
    }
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
    _Py_atomic_store_int(&thread->is_fenced, 0);
    _PyInterrupt_UpdateBreaker(tstate);
    if (tstate == _PyRuntime.main_tstate) {
        _PyInterrupt_CancelNotice();
    }
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_INTERRUPT, NULL);
    _PyInterrupt_RemoveTimer(thread);
    _PyEdges_RemoveTrap(tstate);
    Py_XDECREF(held.holder);    // Last, because they can run finalizers.
    Py_XDECREF(held.keeper);
    Py_XDECREF(held.caller);
    Py_XDECREF(held.floor);
    Py_XDECREF(held.shallowest.frame);
    Py_XDECREF(held.deputy.frame);
    return held.exception;
}

static int
let_through(PyThreadState *tstate, PyObject *interrupt)
{
    if (_PyInterrupt_IsStop(interrupt)) {
        _PyCleanup_Thread(tstate)->last_stop = interrupt;
    }
    PyErr_SetRaisedException(interrupt);
    return -1;
}

// Raise an interrupt, in the context of the exception being handled.
static int
deliver(PyThreadState *tstate, PyObject *interrupt)
{
    PyObject *handled = PyErr_GetHandledException();
    if (handled != NULL) {
        _PyInterrupt_Chain(interrupt, handled);
        Py_DECREF(handled);
    }
    return let_through(tstate, interrupt);
}

void
_PyInterrupt_Force(PyThreadState *tstate)
{
    _PyCleanup_Thread(tstate)->forced++;
}

int
_PyInterrupt_Deliver(PyThreadState *tstate)
{
    _PyInterrupt_Force(tstate);
    return deliver(tstate, take(tstate));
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

int
_PyInterrupt_Withdraw(PyThreadState *tstate)
{
    int is_deferred = _PyCleanup_Thread(tstate)->held.source.is_deferred;
    if (is_deferred) {
        discard(tstate);
    }
    return is_deferred;
}

void
_PyInterrupt_Report(PyThreadState *tstate)
{
    if (!is_holding(tstate)) {
        return;
    }
    PyObject *raised = PyErr_GetRaisedException();
    (void)deliver(tstate, take(tstate));
    _PyCleanup_Thread(tstate)->last_stop = NULL;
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
    thread->timer_signal = 0;   // The timer stayed in the parent.
    thread->summons = thread->is_told = thread->is_fenced = 0;
    thread->postponed = 0;
    thread->on_poll = NULL;
    discard(tstate);
    if (_PyCleanup_IsSafe(tstate->interp)) {
        thread->forked = _PyStacks_Stamp(tstate);
    }
}


/* Waiting */

static int
is_settling(const _PyHeldInterrupt *held, PyTime_t time)
{
    return time < held->settle_until && !held->source.is_deferred;
}

// Return 0 if the thread cannot be woken then.
static int
wake_at(_PyCleanupThreadState *thread, PyTime_t when)
{
    if (when != thread->held.wake_time) {
        int is_set = _PyInterrupt_SetTimer(thread, when);
        thread->held.wake_time = is_set ? when : 0;
    }
    return thread->held.wake_time != 0;
}

// Go on holding, and see to it that the thread polls when that may change.
static void
wait_until(PyThreadState *tstate, const _PyInterruptVerdict *verdict,
           PyTime_t start)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt *held = &thread->held;
    PyTime_t notice_time = _PyInterrupt_After(held->arrival, NOTICE_DELAY);
    if (held->needs_notice && verdict->holds.kinds
        && verdict->deadline > notice_time)
    {
        held->needs_notice = 0;
        _PyInterrupt_NoticeAt(notice_time);
    }
    if (verdict->holds.unmarked || is_settling(held, start)) {
        _PyEdges_SetTrap(tstate, is_settling(held, start));
    }
    (void)wake_at(thread, held->shuns_until ? held->arrival
                                            : verdict->deadline);
    PyTime_t review = Py_MAX(_PyInterrupt_After(start, REVIEW_INTERVAL),
                             start + 10 * (_PyInterrupt_Now() - start));
    held->review_time = (is_settling(held, start)
                         ? start + (held->settle_until - start) / 2
                         : Py_MIN(review, verdict->deadline));
    _PyInterrupt_Remember(tstate, held, verdict);
}

// Return whether the interrupt has yet to settle, or is deferred.
static int
goes_on_settling(PyThreadState *tstate, const _PyHoldsQuery *query,
                 PyTime_t time)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt *held = &thread->held;
    // An event loop's own code knows of a deferred one by its message.
    if (_Py_atomic_exchange_int(&thread->is_fenced, 0)
        && (!held->source.is_deferred || _PyStacks_TaskRoot(tstate) != NULL))
    {
        held->settle_until = held->arrival;
    }
    if (held->settle_until > held->arrival && !held->has_overrun
        && time > _PyInterrupt_After(held->settle_until, OVERRUN / 4)
        && _PyStacks_IsStepping(tstate, query))
    {
        held->has_overrun = 1;
        held->settle_until = _PyInterrupt_After(time, OVERRUN);
    }
    if (time >= held->settle_until) {
        held->settle_until = held->review_time = 0;
        _PyEdges_RemoveTrap(tstate);    // It need no longer be stepwise.
        return 0;
    }
    if (time >= held->review_time && is_settling(held, time)) {
        held->review_time = PyTime_MAX;
        _PyEdges_SetTrap(tstate, 1);    // For the calls made since.
    }
    return 1;
}

// The time of the held interrupt has come.
static int
come_due(PyThreadState *tstate, const _PyInterruptVerdict *verdict,
         const _PyHoldsQuery *query, PyTime_t time)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt *held = &thread->held;
    if (verdict->holds.kinds & _PyHold_SWALLOWER
        && _PyHold_Patience(tstate->interp) > 0)
    {
        // It ends the wait that it is raised in, and is then swallowed.  So it
        // stays held, for the program.
        _PyInterrupt_Force(tstate);
        held->arrival = time;
        held->review_time = 0;
        return deliver(tstate, Py_NewRef(held->exception));
    }
    PyObject *in_flight = tstate->exc_info->exc_value;
    if (query->moment == _PyStacks_UNWINDING && in_flight == thread->last_stop
        && _PyInterrupt_IsStop(in_flight)
        && !_PyInterrupt_IsStop(held->exception))
    {
        // In the place of a stop it would let the program carry on.
        PyObject *lesser = take(tstate);
        _PyInterrupt_Chain(in_flight, lesser);
        Py_DECREF(lesser);
        return 0;
    }
    return _PyInterrupt_Deliver(tstate);
}

static int
poll_at(PyThreadState *tstate, _PyHoldsQuery query, _PyHoldColumn column)
{
    if (tstate->current_exception != NULL || !is_holding(tstate)) {
        return 0;
    }
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    PyTime_t time = _PyInterrupt_Now();
    int is_routine = column == _PyHold_WHILE_RUNNING;
    held->is_locked_out = 0;
    if (held->settle_until != 0 && goes_on_settling(tstate, &query, time)
        && is_routine)
    {
        return 0;
    }
    if (time < held->review_time && is_routine
        && _PyInterrupt_VerdictStands(tstate, held, query))
    {
        return 0;
    }
    _PyInterruptVerdict verdict =
        _PyInterrupt_Decide(tstate, held, query, column, time);
    if (time >= verdict.deadline) {
        return come_due(tstate, &verdict, &query, time);
    }
    wait_until(tstate, &verdict, time);
    return 0;
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    const _PySettler *settler = tstate->interp->cleanup.settler;
    if (held->settle_until != 0 && !held->source.is_deferred
        && (settler == NULL
            || settler->is_quiet(tstate, held, edge, _PyInterrupt_Now())))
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
    return poll_at(tstate, _PyEdges_Query(edge), _PyHold_WHILE_RUNNING);
}

int
_PyInterrupt_PollHeld(PyThreadState *tstate, _PyHoldColumn column)
{
    return poll_at(tstate, (_PyHoldsQuery){0}, column);
}

// A thread that nothing can wake holds nothing while it waits.
static int
poll_before_waiting(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->held.exception == NULL || tstate->current_exception != NULL
        || (thread->held.wake_time != 0
            && _PyInterrupt_SetTimer(thread, thread->held.wake_time)))
    {
        return 0;
    }
    return _PyInterrupt_Deliver(tstate);
}

int
_PyInterrupt_PollBeforeWait(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (tstate == NULL || _PyCleanup_Thread(tstate)->held.exception == NULL) {
        return 0;
    }
    if (_PyInterrupt_PollHeld(tstate, _PyHold_WHILE_LOCKED_OUT) < 0
        || poll_before_waiting(tstate) < 0)
    {
        return -1;
    }
    _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    held->is_locked_out = held->exception != NULL;
    return 0;
}

int
_PyInterrupt_PollBeforeSleep(void)
{
    return poll_before_waiting(_PyThreadState_GET());
}

// What holds the interrupt can change without an edge, as when a "finally" is
// entered.  But it cannot while the thread is blocked, so the time that is
// worked out here is the one at which to deliver.
void
_PyInterrupt_BeforeBlocking(PyThreadState *tstate)
{
    static _Thread_local int is_busy;
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyHeldInterrupt *held = &thread->held;
    if (held->exception == NULL || held->is_locked_out || is_busy) {
        return;
    }
    is_busy = 1;
    int saved_errno = errno;
    PyObject *raised = PyErr_GetRaisedException();
    PyTime_t time = _PyInterrupt_Now();
    const _PyHoldsQuery query = {0};
    int surest = (_PyHold_Kinds(_PyHold_WHILE_BLOCKED, _PyHold_GRACE)
                  & ~_PyHold_ENTER);
    if (!(held->kinds & surest && held->settle_until == 0
          && time < held->review_time
          && _PyInterrupt_VerdictStands(tstate, held, query)))
    {
        PyTime_t when = _PyInterrupt_Decide(
            tstate, held, query, _PyHold_WHILE_BLOCKED, time).deadline;
        if (when <= time) {
            // The call may not block at all, so it gets the patience.
            when = _PyInterrupt_After(held->arrival,
                                      _PyHold_Patience(tstate->interp));
            when = Py_MIN(when, held->wake_time ? held->wake_time : when);
        }
        (void)wake_at(thread, when);
        held->review_time = Py_MIN(held->review_time, when);
    }
    PyErr_SetRaisedException(raised);
    errno = saved_errno;
    is_busy = 0;
}


/* Arriving */

int
_PyInterrupt_BreakThrough(PyThreadState *tstate)
{
    PyObject *second = PyErr_GetRaisedException();
    const _PyHeldInterrupt *held = &_PyCleanup_Thread(tstate)->held;
    if (is_holding(tstate) && (_PyInterrupt_IsStop(second)
                               || !_PyInterrupt_IsStop(held->exception)))
    {
        (void)deliver(tstate, take(tstate));
        PyObject *first = PyErr_GetRaisedException();
        if (first != second) {
            _PyInterrupt_Unchain(second);
            _PyInterrupt_Chain(second, first);
        }
        Py_DECREF(first);
    }
    _PyInterrupt_Force(tstate);
    return let_through(tstate, second);
}

static void
start_holding(PyThreadState *tstate, const _PyHeldInterrupt *held,
              const _PyInterruptVerdict *verdict)
{
    _PyInterrupt_Unchain(held->exception);
    _PyCleanup_Thread(tstate)->held = *held;
    _PyInterrupt_UpdateBreaker(tstate);
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_INTERRUPT, at_edge);
    wait_until(tstate, verdict, held->arrival);
}

static _PyHeldInterrupt
arrival_of(PyThreadState *tstate, PyObject *exception,
           _PyInterruptSource source)
{
    source.born = Py_MAX(source.born, _PyCleanup_Thread(tstate)->forked);
    PyTime_t time = _PyInterrupt_Now();
    return (_PyHeldInterrupt){.exception = exception, .source = source,
                              .arrival = time, .patience_start = time};
}

int
_PyInterrupt_Arrive(PyThreadState *tstate, int signum,
                    _PyInterruptSource source)
{
    if (is_holding(tstate)) {
        return _PyInterrupt_BreakThrough(tstate);
    }
    PyInterpreterState *interp = tstate->interp;
    if (!_PyCleanup_IsSafe(interp)) {
        return -1;
    }
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    PyObject *exception = PyErr_GetRaisedException();
    _PyHeldInterrupt held = arrival_of(tstate, exception, source);
    held.is_async = signum == 0;
    held.is_repeat = _PyInterrupt_IsRepeat(tstate, exception, signum);
    int can_wake = _PyInterrupt_SetTimer(thread, PyTime_MAX - 1);
    int is_fenced = _Py_atomic_exchange_int(&thread->is_fenced, 0);
    const _PySettler *settler = interp->cleanup.settler;
    if (source.is_deferred) {
        held.settle_until = _PyInterrupt_After(held.arrival,
                                               _PyHold_Patience(interp));
        _Py_atomic_store_int(&thread->is_fenced, is_fenced);
    }
    else if (settler != NULL && source.is_outside && can_wake && !is_fenced
             && interp->cleanup.grace > 0 && interp->cleanup.settle > 0
             && settler->begin(tstate, &held))
    {
        held.settle_until = _PyInterrupt_After(
            held.arrival, Py_MIN(interp->cleanup.settle,
                                 interp->cleanup.grace));
    }
    const _PyHoldsQuery query = {0};
    _PyInterruptVerdict verdict = _PyInterrupt_Decide(
        tstate, &held, query, _PyHold_WHILE_RUNNING, held.arrival);
    if (held.arrival >= verdict.deadline
        || (!can_wake && source.broke_call && !source.is_deferred
            && !_PyStacks_IsStepping(tstate, &query)))
    {
        _PyInterrupt_RemoveTimer(thread);
        return let_through(tstate, exception);
    }
    held.needs_notice = (
        tstate == _PyRuntime.main_tstate
        && PyErr_GivenExceptionMatches(exception, PyExc_KeyboardInterrupt)
        && isatty(STDERR));
    start_holding(tstate, &held, &verdict);
    return 0;
}

int
_PyInterrupt_Rescue(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    PyObject *exception = tstate->current_exception;
    if (exception == NULL || exception != _PyCleanup_Thread(tstate)->last_stop
        || !_PyInterrupt_IsStop(exception) || frame == NULL
        || !_PyCleanup_IsSafe(tstate->interp)
        || _PyCleanup_Thread(tstate)->held.exception != NULL)
    {
        return 0;
    }
    _PyHeldInterrupt held = arrival_of(tstate, PyErr_GetRaisedException(),
                                       (_PyInterruptSource){.timer = -1});
    held.is_repeat = 1;     // It has had its grace.
    held.caller = _PyStacks_ObjectOf(frame);
    held.caller_index = _PyInterpreterFrame_LASTI(frame);
    _PyInterruptVerdict verdict = _PyInterrupt_Decide(
        tstate, &held, (_PyHoldsQuery){0}, _PyHold_WHILE_BLOCKED,
        held.arrival);
    verdict.holds.unmarked = 1;
    start_holding(tstate, &held, &verdict);
    return 1;
}
