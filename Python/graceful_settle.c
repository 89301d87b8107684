/* Let an interrupt wait for a quiet point.

   Most libraries have a few instructions between taking a resource and
   guarding it, which no syntax marks.  But they are out of all such windows
   when they have returned to the application.  So for the first half of the
   wait we note the *shallowest* frame that the thread comes back to, and in
   the second half the interrupt is raised there: at its next back edge if it
   is a loop, and otherwise at its next statement.  That frame may meanwhile
   have begun a long call, so in the second half a *deputy* is chosen in the
   same way, which has its turn near the end.

   The *floor* is the innermost frame that might catch the interrupt, or
   failing that the outermost.  The interrupt is raised at the last instruction
   that keeps it within the floor's handler, if that comes first.

   The code on the stack is instrumented for those 50 ms (edges_trap.c), so all
   this costs nothing until a signal arrives. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_graceful.h"
#include "pycore_hold_rule.h"
#include "pycore_roles.h"
#include "pycore_with.h"
#include "pycore_with_generator.h"

// The most generators that an exception is followed into, one inside another.
#define MOST_GENERATORS 8

// A frame has to last this long before its statements count as quiet.  A pause
// between instructions counts as half of it at most: after a slow call, or a
// stall of the machine, the first frame to run may well be deep in a library.
#define PROBATION_NS (1000 * 1000)

static int swallows(PyObject *exit, PyObject *exc);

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
    if (exit == NULL || !PyFunction_Check(exit)) {
        return 0;   // Locks, files and the like.
    }
    if (manager != NULL
        && _PyRoles_OfCallable(exit) & _PyRole_RESUMES_GENERATOR)
    {
        return generator_catches(PyObject_GetAttrString(manager, "gen"), exc);
    }
    // The manager of a time limit may note or replace its error.
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(exit);
    return (_PyRegions_MayReturnTrue(code)
            || (PyErr_GivenExceptionMatches(exc, PyExc_Exception)
                && _PyRegions_ReadsArguments(code)));
}

static int
is_last_chance(_PyInterpreterFrame *frame, int handler)
{
    return _PyRegions_IsLastChance(_PyFrame_GetCode(frame),
                                   _PyInterpreterFrame_LASTI(frame), handler);
}

static PyFrameObject *
object_of(_PyInterpreterFrame *frame)
{
    PyFrameObject *object = _PyFrame_GetFrameObject(frame);
    PyErr_Clear();
    return (PyFrameObject *)Py_XNewRef(object);
}

static int
begin(PyThreadState *tstate, _PyHeldInterrupt *held)
{
    _PyInterpreterFrame *current = _PyThreadState_GetFrame(tstate);
    _PyInterpreterFrame *floor = NULL;
    _PyInterpreterFrame *callee = NULL;
    int handler = -1;
    for (_PyInterpreterFrame *frame = current; frame != NULL && handler < 0;
         frame = _PyFrame_GetFirstComplete(frame->previous))
    {
        callee = floor;
        floor = frame;
        handler = _PyRegions_FindCatcher(frame, held->exception, swallows);
    }
    if (floor != NULL && is_last_chance(floor, handler)) {
        // The instruction that it is in is its last within the handler.
        floor = callee;
        handler = -1;
    }
    held->floor = floor == NULL ? NULL : object_of(floor);
    if (held->floor == NULL) {
        return 0;
    }
    held->floor_handler = handler;
    held->shallowest.frame = object_of(current);
    return 1;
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
        Py_XSETREF(candidate->frame, object_of(frame));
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
is_quiet(_PyHeldInterrupt *held, const _PyEdge *edge, PyTime_t now)
{
    _PyInterpreterFrame *frame = edge->frame;
    int is_floor = frame->frame_obj == held->floor;
    if (edge->kind != _PyEdge_INSTRUCTION) {
        return is_floor && edge->kind == _PyEdge_UNWIND;
    }
    // No loop is shallower than the floor's, so that need not wait.
    if (is_floor && (is_last_chance(frame, held->floor_handler)
                     || _PyRegions_IsBackEdge(_PyFrame_GetCode(frame),
                                              edge->index)))
    {
        return 1;
    }
    double waited = (PyTime_AsSecondsDouble(now - held->arrival)
                     / _PyHold_SETTLING_SECONDS);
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
