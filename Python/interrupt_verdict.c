/* Decide until when an interrupt is held.  The limits are in rule.c. */

#include "Python.h"
#include "pycore_interrupt.h"

// How long an overdue interrupt waits for an event loop to block or to run a
// coroutine, before it is raised in the loop's own code after all.
#define SHUNNING 0.1

PyTime_t
_PyInterrupt_After(PyTime_t start, double seconds)
{
    // Thirty years stand for ever, and keep clear of overflow.
    return seconds > 1e9 ? PyTime_MAX : start + (PyTime_t)(seconds * 1e9);
}

static PyObject *
running_loop(PyThreadState *tstate)
{
    return ((_PyThreadStateImpl *)tstate)->asyncio_running_loop;
}

// Return the coroutine that the interrupt stays with, if that is at an await
// and may yet be resumed.
static PyGenObject *
suspended_keeper(PyThreadState *tstate, const _PyHeldInterrupt *held)
{
    if (held->keeper == NULL || held->loop != running_loop(tstate)
        || held->keeper->f_frame->owner != FRAME_OWNED_BY_GENERATOR)
    {
        return NULL;
    }
    PyGenObject *keeper = _PyFrame_GetGenerator(held->keeper->f_frame);
    int is_awaiting = keeper->gi_frame_state == FRAME_SUSPENDED_YIELD_FROM;
    return is_awaiting ? keeper : NULL;
}

static _PyHoldsQuery
query_for(const _PyHeldInterrupt *held, _PyHoldsQuery query, int kinds)
{
    query.kinds = kinds & ~(_PyInterrupt_IsStop(held->exception)
                            ? _PyHold_SWALLOWER : _PyHold_TEARDOWN);
    query.since = held->source.born;
    query.exception = held->exception;
    return query;
}

static PyTime_t
deadline_for(PyThreadState *tstate, const _PyHeldInterrupt *held,
             _PyHoldColumn column, int kinds)
{
    if (held->source.is_soft && kinds & _PyHold_ENTER) {
        kinds = (kinds & ~_PyHold_ENTER) | _PyHold_EXPRESSION;
    }
    double seconds = _PyHold_Seconds(tstate->interp, column, kinds,
                                     held->source.timer);
    if (held->is_repeat && !(kinds & _PyHold_STEP)) {
        seconds = Py_MIN(seconds, _PyHold_Patience(tstate->interp));
    }
    int is_restarted = (kinds & _PyHold_GUARDED_ENTER && !held->is_repeat
                        && !(kinds & _PyHold_Kinds(column, _PyHold_GRACE)));
    return _PyInterrupt_After(
        is_restarted ? held->patience_start : held->arrival, seconds);
}

static int
is_in_coroutine(PyThreadState *tstate)
{
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    return frame != NULL && _PyFrame_GetCode(frame)->co_flags & CO_COROUTINE;
}

// Is the C code that the interrupt was rescued from still running?
static int
is_in_rescuer(PyThreadState *tstate, const _PyHeldInterrupt *held,
              const _PyHoldsQuery *query)
{
    _PyInterpreterFrame *frame = held->caller ? held->caller->f_frame : NULL;
    return (frame != NULL && _PyStacks_IsRunning(frame)
            && _PyInterpreterFrame_LASTI(frame) == held->caller_index
            && !(frame == tstate->current_frame
                 && _PyStacks_IsStepping(tstate, query)));
}

_PyInterruptVerdict
_PyInterrupt_Decide(PyThreadState *tstate, _PyHeldInterrupt *held,
                    _PyHoldsQuery query, _PyHoldColumn column, PyTime_t now)
{
    if (column == _PyHold_WHILE_RUNNING
        && !_PyStacks_IsStepping(tstate, &query))
    {
        column = _PyHold_WHILE_BLOCKED;
    }
    query = query_for(held, query, _PyHold_Kinds(column, _PyHold_PATIENCE));
    query.foremost = _PyHold_Kinds(column, _PyHold_GRACE);
    _PyInterruptVerdict verdict = {_PyStacks_ThreadHolds(tstate, &query)};
    if (is_in_rescuer(tstate, held, &query)) {
        verdict.holds.kinds |= _PyHold_CALLBACK;
        verdict.holds.unmarked = 1;
    }
    int kinds = verdict.holds.kinds;
    verdict.deciding = kinds & query.foremost ? query.foremost : query.kinds;

    // A slow __enter__ that goes on to a guard has not yet waited in it.
    if (held->kinds & _PyHold_ENTER && kinds & _PyHold_GUARDED_ENTER
        && !held->source.is_soft
        && now >= deadline_for(tstate, held, column, _PyHold_GUARDED_ENTER))
    {
        held->patience_start = now;
        held->kinds = _PyHold_GUARDED_ENTER;
    }
    verdict.deadline = Py_MAX(deadline_for(tstate, held, column, kinds),
                              held->settle_until);

    PyGenObject *keeper = suspended_keeper(tstate, held);
    if (keeper == NULL || !_PyCleanup_IsSafe(tstate->interp)) {
        return verdict;
    }
    verdict.is_parked = 1;
    query = query_for(
        held, query, _PyHold_Kinds(_PyHold_WHILE_SUSPENDED, _PyHold_PATIENCE));
    _PyHolds chain = _PyStacks_ChainHolds(tstate, (PyObject *)keeper, &query);
    PyTime_t deadline = deadline_for(
        tstate, held, _PyHold_WHILE_SUSPENDED,
        chain.awaits_work && chain.kinds ? _PyHold_RETRY : chain.kinds);
    verdict.deadline = Py_MAX(verdict.deadline, deadline);
    if (now >= verdict.deadline && column == _PyHold_WHILE_RUNNING
        && !is_in_coroutine(tstate))
    {
        if (held->shuns_until == 0) {
            held->shuns_until = _PyInterrupt_After(now, SHUNNING);
        }
        verdict.deadline = held->shuns_until;
    }
    return verdict;
}

static void
set_frame(PyFrameObject **slot, _PyInterpreterFrame *frame)
{
    Py_XSETREF(*slot, _PyStacks_ObjectOf(frame));
}

void
_PyInterrupt_Remember(PyThreadState *tstate, _PyHeldInterrupt *held,
                      const _PyInterruptVerdict *verdict)
{
    held->kinds = verdict->holds.kinds & verdict->deciding;
    held->is_parked = verdict->is_parked;
    held->scope = verdict->holds.scope;
    held->context = tstate->context_ver;
    // These come last, because releasing a frame can run finalizers.
    PyFrameObject *previous[] = {held->holder,
                                 verdict->is_parked ? NULL : held->keeper};
    held->holder = NULL;
    set_frame(&held->holder, verdict->holds.holder);
    if (!verdict->is_parked) {
        held->keeper = NULL;
        held->loop = running_loop(tstate);
        set_frame(&held->keeper, verdict->holds.coroutine);
    }
    Py_XDECREF(previous[0]);
    Py_XDECREF(previous[1]);
}

// Asking this first keeps a deep stack from being walked at every poll.
int
_PyInterrupt_VerdictStands(PyThreadState *tstate, const _PyHeldInterrupt *held,
                           _PyHoldsQuery query)
{
    if (!_PyCleanup_IsSafe(tstate->interp)) {
        return 0;
    }
    if (held->is_parked) {
        return held->shuns_until == 0 && suspended_keeper(tstate, held) != NULL;
    }
    if (held->context != tstate->context_ver) {
        return 0;   // This may be another greenlet.
    }
    // Whatever starts to let interrupts through is polled as it does, or as it
    // makes its call.
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    _PyHoldsQuery nothing = query_for(held, query, 0);
    for (int i = 0; i < 2 && frame != NULL; i++) {
        if (_PyStacks_FrameHolds(tstate, frame, &nothing).shadowed) {
            return 0;
        }
        frame = _PyFrame_GetFirstComplete(frame->previous);
    }
    if (held->scope != 0) {
        return _PyStacks_IsScopeOpen(tstate, held->scope);
    }
    // On its own, a frame cannot tell whether its callee is in a guard.
    query = query_for(held, query, held->kinds | (
        held->kinds & _PyHold_GUARDED_ENTER ? _PyHold_ENTER : 0));
    return (held->holder != NULL
            && _PyStacks_IsRunning(held->holder->f_frame)
            && _PyStacks_FrameHolds(tstate, held->holder->f_frame,
                                    &query).kinds != 0);
}
