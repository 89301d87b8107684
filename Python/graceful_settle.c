/* Let an interrupt wait for a quiet point.

   Most libraries have a few instructions between taking a resource and
   guarding it, which no syntax marks.  But they are out of all such windows
   when they have returned to the application.  So for the first half of the
   wait we note the *shallowest* frame that the thread comes back to, and in
   the second half the interrupt is raised there: at its next back edge if it
   is a loop, and otherwise at its next statement.  That frame may meanwhile
   have begun a long call, so in the second half a *deputy* is chosen in the
   same way, which has its turn near the end.

   The *floor* is the innermost frame that might catch the interrupt or that
   takes work from a queue, or failing that the outermost of the task or the
   thread.  Two of the fences in interrupt_fences.c are found here: the last
   instruction that keeps the interrupt within the floor's handler, and the one
   at which the task is about to suspend.

   The code on the stack is instrumented for that time (edges_trap.c), so all
   this costs nothing until a signal arrives. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_graceful.h"
#include "pycore_interrupt.h"
#include "pycore_roles.h"
#include "pycore_with.h"
#include "pycore_with_generator.h"

// The most managers that an exception is followed into, one inside another.
#define MOST_GENERATORS 8

// A frame has to last this long before its statements count as quiet.  A pause
// between instructions counts as half of it at most: after a slow call, or a
// stall of the machine, the first frame to run may well be deep in a library.
#define PROBATION_NS (1000 * 1000)

static int swallows(PyObject *exit, PyObject *exc);
static int method_swallows(PyObject *manager, PyObject *exit, PyObject *exc);

// Would the generator of a manager, which is stolen and may be NULL, catch
// `exc` at its yield?
static int
generator_catches(PyObject *generator, PyObject *exc)
{
    static _Thread_local int depth;
    PyErr_Clear();
    PyGenObject *link = generator ? _PyStacks_FirstLink(generator) : NULL;
    int found = link == NULL || depth == MOST_GENERATORS;
    for (depth++; link != NULL; link = _PyStacks_NextLink(link)) {
        found = found || _PyRegions_FindCatcher(
            (_PyInterpreterFrame *)link->gi_iframe, exc, swallows) >= 0;
    }
    depth--;
    Py_XDECREF(generator);
    return found;
}

// Would the exit of the attribute `name` of `manager`?  No Python code runs.
static int
inner_swallows(PyObject *manager, PyObject *name, PyObject *exc)
{
    static _Thread_local int depth;
    PyObject *descriptor = _PyType_Lookup(Py_TYPE(manager), name);
    if (depth == MOST_GENERATORS
        || (descriptor && !Py_IS_TYPE(descriptor, &PyMemberDescr_Type)))
    {
        return 1;
    }
    PyObject *inner = PyObject_GenericGetAttr(manager, name);
    PyObject *exit = (inner == NULL ? NULL
                      : _PyType_Lookup(Py_TYPE(inner), &_Py_ID(__exit__)));
    PyErr_Clear();
    depth++;
    int result = exit == NULL || method_swallows(inner, exit, exc);
    depth--;
    Py_XDECREF(inner);
    return result;
}

static int
method_swallows(PyObject *manager, PyObject *exit, PyObject *exc)
{
    if (exit == NULL || !PyFunction_Check(exit)) {
        return 0;   // Locks, files and the like.
    }
    if (manager != NULL
        && _PyRoles_OfCallable(exit) & _PyRole_RESUMES_GENERATOR)
    {
        return generator_catches(PyObject_GetAttrString(manager, "gen"), exc);
    }
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(exit);
    PyObject *name = manager == NULL ? NULL : _PyRegions_PassesOn(code);
    if (name != NULL) {
        return inner_swallows(manager, name, exc);
    }
    // The manager of a time limit may note or replace its error.
    return (_PyRegions_MayReturnTrue(code)
            || (!_PyInterrupt_IsStop(exc) && _PyRegions_ReadsArguments(code)));
}

// Might the exit of a "with" be the handler that is meant for `exc`?
static int
swallows(PyObject *exit, PyObject *exc)
{
    if (_PyWithEntry_Check(_PyInterpreterState_GET(), exit)) {
        return generator_catches(
            Py_XNewRef(((_PyWithEntryObject *)exit)->generator), exc);
    }
    PyObject *manager = NULL;
    if (exit != NULL && _PyBoundExit_Check(_PyInterpreterState_GET(), exit)) {
        manager = ((_PyBoundExitObject *)exit)->self;
        exit = ((_PyBoundExitObject *)exit)->method;
    }
    if (exit != NULL && PyMethod_Check(exit)) {
        manager = PyMethod_GET_SELF(exit);
        exit = PyMethod_GET_FUNCTION(exit);
    }
    return method_swallows(manager, exit, exc);
}

static int
suspension_of(_PyInterpreterFrame *frame)
{
    return _PyRegions_Suspension(_PyFrame_GetCode(frame),
                                 _PyInterpreterFrame_LASTI(frame));
}

// Where a task delegates, the frame that it ends up in has a later chance.
static int
is_last_chance(_PyInterpreterFrame *frame, int handler)
{
    int suspension = suspension_of(frame);
    if (suspension == _PyRegions_SEND || suspension == _PyRegions_RELAY) {
        return !_PyStacks_IsInTask(frame);
    }
    return _PyRegions_IsLastChance(_PyFrame_GetCode(frame),
                                   _PyInterpreterFrame_LASTI(frame), handler);
}

static int
begin(PyThreadState *tstate, _PyHeldInterrupt *held)
{
    if (tstate->tracing) {
        return 0;   // No fence can be put up in a trace function.
    }
    _PyInterpreterFrame *current = _PyThreadState_GetFrame(tstate);
    _PyInterpreterFrame *root = _PyStacks_TaskRoot(tstate);
    _PyInterpreterFrame *floor = NULL;
    for (_PyInterpreterFrame *frame = current; frame != NULL;
         frame = _PyStacks_Caller(frame))
    {
        int handler = _PyRegions_FindCatcher(frame, held->exception, swallows);
        // It may be in its last instruction within the handler.
        if (!is_last_chance(frame, handler)) {
            floor = frame;
            held->floor_handler = handler;
        }
        if (handler >= 0 || frame == root
            || _PyRoles_Of(frame) & _PyRole_TAKES_WORK)
        {
            break;
        }
    }
    held->floor = _PyStacks_ObjectOf(floor);
    if (held->floor == NULL) {
        return 0;
    }
    held->shallowest.frame = _PyStacks_ObjectOf(current);
    return 1;
}

// Is a task about to suspend, in this frame?  If it awaits Python code, that
// is trapped in its turn.
static int
is_suspending(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    int suspension = suspension_of(frame);
    if (suspension == 0 || !_PyStacks_IsInTask(frame)) {
        return 0;
    }
    if (suspension == _PyRegions_YIELD) {
        return !(_PyFrame_GetCode(frame)->co_flags & CO_ASYNC_GENERATOR);
    }
    PyObject *awaited = _PyRegions_Awaited(frame);
    PyGenObject *link = awaited ? _PyStacks_FirstLink(awaited) : NULL;
    if (link == NULL) {
        return suspension == _PyRegions_SEND;   // A future, or the like.
    }
    for (; link != NULL; link = _PyStacks_NextLink(link)) {
        _PyEdges_TrapCode(tstate, _PyFrame_GetCode(
            (_PyInterpreterFrame *)link->gi_iframe), 1);
    }
    return 0;
}

// Return the fence that `frame` is at, or -1.
static int
fence_at(PyThreadState *tstate, const _PyHeldInterrupt *held,
         _PyInterpreterFrame *frame)
{
    if (frame->frame_obj == held->floor
        && is_last_chance(frame, held->floor_handler))
    {
        return _PyFence_CATCHER;
    }
    if (is_suspending(tstate, frame)
        || (frame->owner == FRAME_OWNED_BY_GENERATOR
            && _PyRoles_Of(frame) & _PyRole_SUSPENDS
            && _PyRegions_IsStart(_PyFrame_GetCode(frame),
                                  _PyInterpreterFrame_LASTI(frame))))
    {
        return _PyFence_TASK;
    }
    return -1;
}

// Is `frame`, which is running an instruction, the candidate?  One that has
// ended is succeeded by the next frame to run.
static int
follow(struct _PyCandidate *candidate, _PyInterpreterFrame *frame,
       PyTime_t pause)
{
    candidate->observed += Py_MIN(pause, PROBATION_NS / 2);
    if (candidate->frame == NULL
        || !_PyStacks_IsRunning(candidate->frame->f_frame))
    {
        candidate->has_looped = 0;
        candidate->observed = 0;
        Py_XSETREF(candidate->frame, _PyStacks_ObjectOf(frame));
    }
    return frame->frame_obj == candidate->frame;
}

// `turn` is the fraction of the wait from which the candidate may have it.
static int
is_turn(struct _PyCandidate *candidate, const _PyEdge *edge, double waited,
        double turn)
{
    PyCodeObject *code = _PyFrame_GetCode(edge->frame);
    if (_PyRegions_IsBackEdge(code, edge->index)) {
        candidate->has_looped = 1;
        return waited >= turn;
    }
    return (waited >= (candidate->has_looped ? (1 + turn) / 2 : turn)
            && candidate->observed >= PROBATION_NS
            && _PyRegions_IsStatement(code, edge->index));
}

static int
is_quiet(PyThreadState *tstate, _PyHeldInterrupt *held, const _PyEdge *edge,
         PyTime_t now)
{
    _PyInterpreterFrame *frame = edge->frame;
    int is_floor = frame->frame_obj == held->floor;
    if (edge->kind != _PyEdge_INSTRUCTION) {
        return is_floor && edge->kind == _PyEdge_UNWIND;
    }
    if (suspension_of(frame) == _PyRegions_RELAY) {
        return 0;   // That would be over the head of what it awaits.
    }
    int fence = fence_at(tstate, held, frame);
    if (fence >= 0) {
        return _PyInterrupt_Fence(fence) == 0;
    }
    // No loop is shallower than the floor's, so that need not wait.
    if (is_floor
        && _PyRegions_IsBackEdge(_PyFrame_GetCode(frame), edge->index))
    {
        return 1;
    }
    double waited = (PyTime_AsSecondsDouble(now - held->arrival)
                     / tstate->interp->cleanup.settle);
    PyTime_t pause = now - held->last_step;
    held->last_step = now;
    if (follow(&held->shallowest, frame, pause)) {
        return is_turn(&held->shallowest, edge, waited, 0.5);
    }
    return (waited >= 0.5 && follow(&held->deputy, frame, pause)
            && held->deputy.observed >= PROBATION_NS
            && is_turn(&held->deputy, edge, waited, 0.85));
}

const _PySettler _PyGraceful_Settler = {begin, is_quiet};
