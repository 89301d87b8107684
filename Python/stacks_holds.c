/* Add up the holds of a frame, a thread's stack or a chain of awaits; see
   pycore_stacks.h. */

#include "Python.h"
#include "pycore_regions.h"
#include "pycore_roles.h"
#include "pycore_stacks.h"

// The most frames that a gap is followed through as they return.
#define MOST_RETURNS 64

// The holds that end at no edge.
#define UNMARKED (_PyHold_CALLBACK | _PyHold_GAP | _PyHold_STEP)

int
_PyStacks_Position(_PyInterpreterFrame *frame)
{
    if (frame->owner != FRAME_OWNED_BY_THREAD
        && frame->owner != FRAME_OWNED_BY_GENERATOR)
    {
        return 0;   // It has finished, or is the eval loop's entry frame.
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    if (PyBytes_GET_SIZE(code->co_exceptiontable) == 0) {
        return 0;
    }
    return _PyRegions_PositionAt(code, _PyInterpreterFrame_LASTI(frame));
}

static int
is_coroutine(_PyInterpreterFrame *frame)
{
    return _PyFrame_GetCode(frame)->co_flags & (
        CO_COROUTINE | CO_ASYNC_GENERATOR | CO_ITERABLE_COROUTINE);
}

// Return the frame that awaits `frame` or yields from it, or NULL.
static _PyInterpreterFrame *
delegator_of(const _PyInterpreterFrame *frame)
{
    _PyInterpreterFrame *caller = _PyStacks_Caller(frame);
    return (frame->owner == FRAME_OWNED_BY_GENERATOR && caller != NULL
            && _PyRegions_Suspension(_PyFrame_GetCode(caller),
                                     _PyInterpreterFrame_LASTI(caller))
            ? caller : NULL);
}

int
_PyStacks_IsInTask(_PyInterpreterFrame *frame)
{
    while (frame != NULL && !is_coroutine(frame)) {
        frame = delegator_of(frame);
    }
    return frame != NULL;
}

_PyInterpreterFrame *
_PyStacks_TaskRoot(PyThreadState *tstate)
{
    _PyInterpreterFrame *root = _PyThreadState_GetFrame(tstate);
    while (root != NULL && !is_coroutine(root)) {
        root = _PyStacks_Caller(root);
    }
    while (root != NULL && delegator_of(root) != NULL) {
        root = delegator_of(root);
    }
    return root;
}

// The path may return from functions, because a call has done its work by the
// time that all that is left of it is to return.
static int
is_in_gap(_PyInterpreterFrame *frame, int has_returned, PyObject *exception)
{
    int index = _PyInterpreterFrame_LASTI(frame);
    if (has_returned) {
        int after = _PyRegions_AfterCall(_PyFrame_GetCode(frame), index, 0);
        index = Py_MAX(index, after);
    }
    for (int i = 0; i < MOST_RETURNS && index >= 0; i++) {
        int end = -1;
        int ways = _PyRegions_WaysFrom(_PyFrame_GetCode(frame), index, &end);
        int start = _PyInterpreterFrame_LASTI(frame);
        if (ways == 0 || end == start
            || _PyRegions_Catches(frame, start, end, exception))
        {
            return 0;
        }
        if (ways != _PyRegions_TO_RETURN) {
            return 1;
        }
        int is_awaited = frame->owner == FRAME_OWNED_BY_GENERATOR;
        frame = _PyStacks_Caller(frame);
        if (frame == NULL) {
            return 0;
        }
        index = _PyRegions_AfterCall(
            _PyFrame_GetCode(frame), _PyInterpreterFrame_LASTI(frame),
            is_awaited);
    }
    return 0;
}

static int
gap_holds(PyThreadState *tstate, _PyInterpreterFrame *frame,
          const _PyHoldsQuery *query)
{
    int is_current = frame == tstate->current_frame;
    if (!(query->kinds & _PyHold_GAP)
        || (is_current && query->moment == _PyStacks_UNWINDING))
    {
        return 0;
    }
    // The eval breaker is served after a call; other moments come before it.
    int has_returned = (
        !(is_current && query->moment != _PyStacks_IN_INSTRUCTION)
        && _PyStacks_ScopeOn(tstate, frame, _PyScope_EVAL_BREAKER));
    if (!is_in_gap(frame, has_returned, query->exception)) {
        return 0;
    }
    return (is_current && _PyStacks_IsStepping(tstate, query) ? _PyHold_STEP
                                                              : _PyHold_GAP);
}

// Return the holds of the regions and handlers inside the first `outside`.
static int
region_holds(int position, int outside)
{
    int levels = _PyRegions_DEPTH(position) - outside;
    int kinds = 0;
    if (levels > 0 && position & _PyRegions_SETUP) {
        kinds = (position & _PyRegions_ENTERING ? _PyHold_ENTER
                                                : _PyHold_EXPRESSION);
        position -= _PyRegions_REGION;
        levels--;
    }
    // The order of the levels is not recorded, so a doubt goes to the retry.
    if (levels > _PyRegions_RETRIES(position)) {
        kinds |= _PyHold_CLEANUP;
    }
    else if (levels > 0) {
        kinds |= _PyHold_RETRY;
    }
    return kinds;
}

static int
role_holds(int roles)
{
    static const int kinds_by_role[][2] = {
        {_PyRole_UNINTERRUPTIBLE, _PyHold_BLOCK},
        {_PyRole_HOLDS, _PyHold_CLEANUP},
        {_PyRole_STARTS, _PyHold_STARTER},
        {_PyRole_HOLDS_UNTIL_WAIT, _PyHold_ENTER},
        {_PyRole_HOLDS_UNTIL_BLOCKED, _PyHold_RECEIVE},
        {_PyRole_HOLDS_ERRORS, _PyHold_SWALLOWER},
        {_PyRole_HOLDS_STOPS, _PyHold_TEARDOWN},
        {_PyRole_SETTLES, _PyHold_ACLOSE},
    };
    int kinds = 0;
    for (size_t i = 0; roles && i < Py_ARRAY_LENGTH(kinds_by_role); i++) {
        kinds |= roles & kinds_by_role[i][0] ? kinds_by_role[i][1] : 0;
    }
    return kinds;
}

// A task that does nothing but close a generator is all cleanup.
static int
closing_holds(_PyInterpreterFrame *frame, const _PyHoldsQuery *query)
{
    if (!_PyStacks_IsClosing(frame)) {
        return 0;
    }
    return frame == query->outermost ? _PyHold_CLEANUP : _PyHold_ACLOSE;
}

static int
guard_enter(int kinds)
{
    return (kinds & _PyHold_ENTER
            ? (kinds & ~_PyHold_ENTER) | _PyHold_GUARDED_ENTER : kinds);
}

// `in_guard` says whether a frame that this one has called is in a guard, and
// is updated for its caller.
static _PyHolds
frame_holds(PyThreadState *tstate, _PyInterpreterFrame *frame,
            const _PyHoldsQuery *query, int *in_guard)
{
    int is_current = frame == tstate->current_frame;
    int roles = _PyRoles_Of(frame);
    if (roles & _PyRole_WAITS) {
        return (_PyHolds){.shadowed = 1};
    }
    int position = (is_current && query->moment == _PyStacks_UNWINDING
                    ? query->position : _PyStacks_Position(frame));
    _PyFrameNote note =
        _PyStacks_ReadNote(tstate->interp, frame, query->since);
    int outside = Py_MAX(note.floor, note.old_levels);
    int kinds = region_holds(position, outside);
    kinds = *in_guard ? guard_enter(kinds) : kinds;
    kinds |= note.is_blocked ? _PyHold_BLOCK : 0;
    kinds |= gap_holds(tstate, frame, query);

    // A role is outside all else that is in its frame.
    *in_guard |= position & _PyRegions_GUARDED;
    int by_role = 0;
    if (!note.shadows && !note.is_old && !(is_current && query->is_leaving)) {
        by_role = role_holds(roles) | closing_holds(frame, query);
        by_role = *in_guard ? guard_enter(by_role) : by_role;
    }
    *in_guard |= roles & _PyRole_POLLS;
    kinds = (kinds | by_role) & query->kinds;
    return (_PyHolds){
        .kinds = kinds,
        .shadowed = note.shadows || roles & _PyRole_INTERRUPTIBLE,
        .unmarked = (kinds & (by_role | UNMARKED)
                     || (kinds && frame->owner == FRAME_OWNED_BY_GENERATOR)),
        .by_role = kinds & by_role,
        .count = (kinds ? Py_MAX(_PyRegions_DEPTH(position) - outside, 0)
                          + note.is_blocked + !!(kinds & by_role) : 0),
        .awaits_turn = roles & _PyRole_AWAITS_TURN,
        .awaits_work = roles & _PyRole_AWAITS_WORK,
        .coroutine = kinds && is_coroutine(frame) ? frame : NULL,
    };
}

_PyHolds
_PyStacks_FrameHolds(PyThreadState *tstate, _PyInterpreterFrame *frame,
                     const _PyHoldsQuery *query)
{
    int in_guard = 0;
    return frame_holds(tstate, frame, query, &in_guard);
}

int
_PyStacks_IsRunning(_PyInterpreterFrame *frame)
{
    if (frame->owner == FRAME_OWNED_BY_GENERATOR) {
        return _PyFrame_GetGenerator(frame)->gi_frame_state == FRAME_EXECUTING;
    }
    return frame->owner == FRAME_OWNED_BY_THREAD;
}

int
_PyStacks_IsStepping(PyThreadState *tstate, const _PyHoldsQuery *query)
{
    return (query->moment != _PyStacks_IN_INSTRUCTION
            || _PyStacks_ScopeOn(tstate, tstate->current_frame,
                                 _PyScope_EVAL_BREAKER));
}

_PyHolds
_PyStacks_ThreadHolds(PyThreadState *tstate, const _PyHoldsQuery *query)
{
    _PyHolds total = {0};
    int in_guard = 0;
    for (_PyInterpreterFrame *frame = tstate->current_frame; !total.shadowed;
         frame = frame->previous)
    {
        uint64_t began = _PyStacks_ScopeOn(tstate, frame, _PyScope_CALLBACK);
        if (began > query->since) {
            total.kinds |= _PyHold_CALLBACK;
            total.scope = began;
        }
        if (frame == NULL) {
            total.kinds |= tstate->tracing ? _PyHold_GAP : 0;
            total.is_partial = query->outermost != NULL;
            break;
        }
        if (_PyFrame_IsIncomplete(frame)) {
            continue;
        }
        _PyHolds holds = frame_holds(tstate, frame, query, &in_guard);
        if (holds.kinds & query->foremost
            || (holds.kinds && !(total.kinds & query->foremost)))
        {
            total.holder = frame;
        }
        total.kinds |= holds.kinds;
        total.shadowed = holds.shadowed || frame == query->outermost;
        total.unmarked |= holds.unmarked;
        total.by_role |= holds.by_role;
        total.coroutine = holds.coroutine ? holds.coroutine : total.coroutine;
    }
    total.kinds &= query->kinds;
    total.unmarked |= total.kinds & UNMARKED;
    return total;
}

// Return how many regions and handlers enclose the innermost "with" that
// `frame` is in the body of, or -1.
static int
depth_of_with(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int handler = _PyRegions_FindCleanup(code, _PyInterpreterFrame_LASTI(frame),
                                         0);
    return (handler < 0 ? -1
            : _PyRegions_DEPTH(_PyRegions_PositionAt(code, handler)) - 1);
}

_PyHolds
_PyStacks_ChainHolds(PyThreadState *tstate, PyObject *generator,
                     const _PyHoldsQuery *query)
{
    _PyHoldsQuery suspended = {.kinds = query->kinds & ~UNMARKED,
                               .since = query->since};
    _PyHolds total = {0};
    for (PyGenObject *link = _PyStacks_FirstLink(generator); link != NULL;
         link = _PyStacks_NextLink(link))
    {
        _PyInterpreterFrame *frame = (_PyInterpreterFrame *)link->gi_iframe;
        suspended.outermost = suspended.outermost ? suspended.outermost : frame;
        _PyHolds holds = _PyStacks_FrameHolds(tstate, frame, &suspended);
        if (holds.shadowed || _PyRoles_Of(frame) & _PyRole_AWAITS_TASKS) {
            total = (_PyHolds){.shadowed = 1};
        }
        if (total.kinds || holds.kinds) {
            int is_inside = total.kinds || holds.by_role;
            total.may_time_out |= depth_of_with(frame) >= !is_inside;
        }
        total.kinds |= holds.kinds;
        total.by_role |= holds.by_role;
        total.count += holds.count;
        total.awaits_work |= holds.awaits_work;
        total.awaits_turn = holds.awaits_turn;
    }
    return total;
}

// Return the frame's share of the depth, and say whether it hides its callers.
static int
frame_depth(PyInterpreterState *interp, _PyInterpreterFrame *frame,
            int *shadows)
{
    int roles = _PyRoles_Of(frame);
    int position = _PyStacks_Position(frame);
    _PyFrameNote note;
    int blocks = _PyStacks_CountBlocks(interp, frame, &note);
    *shadows = note.shadows || roles & (_PyRole_INTERRUPTIBLE | _PyRole_WAITS
                                        | _PyRole_AWAITS_TASKS);
    if (roles & _PyRole_WAITS) {
        return 0;
    }
    int levels = _PyRegions_DEPTH(position) - !!(position & _PyRegions_SETUP);
    int holding = _PyRole_UNINTERRUPTIBLE | _PyRole_HOLDS | _PyRole_STARTS;
    return (blocks + Py_MAX(levels - note.floor, 0)
            + (!note.shadows && roles & holding));
}

int
_PyStacks_Depth(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    int depth = 0;
    for (int shadows = 0; frame && !shadows;
         frame = _PyStacks_Caller(frame))
    {
        if (frame->owner == FRAME_OWNED_BY_FRAME_OBJECT) {
            break;  // It has finished.
        }
        depth += frame_depth(tstate->interp, frame, &shadows);
    }
    return depth;
}

int
_PyStacks_ChainDepth(PyThreadState *tstate, PyObject *generator)
{
    int depth = 0;
    for (PyGenObject *link = _PyStacks_FirstLink(generator); link != NULL;
         link = _PyStacks_NextLink(link))
    {
        int shadows;
        int own = frame_depth(
            tstate->interp, (_PyInterpreterFrame *)link->gi_iframe, &shadows);
        depth = shadows ? own : depth + own;
    }
    return depth;
}
