/* Follow the chain of things that a suspended generator or coroutine delegates
   to.  It ends at a future, or at anything else that has no Python frame. */

#include "Python.h"
#include "pycore_genobject.h"   // _PyGen_yf()
#include "pycore_interrupt.h"

extern PyTypeObject _PyAnextAwaitable_Type;     // No header declares it.

static int
is_generator(PyObject *op)
{
    return (PyGen_CheckExact(op) || PyCoro_CheckExact(op)
            || PyAsyncGen_CheckExact(op));
}

static int
is_wrapper(PyObject *op)
{
    return (Py_IS_TYPE(op, &_PyCoroWrapper_Type)
            || Py_IS_TYPE(op, &_PyAsyncGenASend_Type)
            || Py_IS_TYPE(op, &_PyAsyncGenAThrow_Type)
            || Py_IS_TYPE(op, &_PyAnextAwaitable_Type));
}

static int
visit_first(PyObject *op, void *first)
{
    *(PyObject **)first = op;
    return 1;
}

// Return the unfinished generator that `op` is or wraps, or NULL.  The
// reference to `op`, which may be NULL, is stolen.
static PyGenObject *
unwrap(PyObject *op)
{
    // Their structs are private, but wrappers traverse what they wrap first.
    while (op != NULL && is_wrapper(op)) {
        PyObject *wrapped = NULL;
        (void)Py_TYPE(op)->tp_traverse(op, visit_first, &wrapped);
        Py_SETREF(op, Py_XNewRef(wrapped));
    }
    if (op != NULL
        && (!is_generator(op)
            || FRAME_STATE_FINISHED(((PyGenObject *)op)->gi_frame_state)))
    {
        Py_CLEAR(op);
    }
    return (PyGenObject *)op;
}

static PyGenObject *
advance(PyGenObject *link)
{
    PyGenObject *next = unwrap(_PyGen_yf(link));
    Py_DECREF(link);
    return next;
}

static _PyInterpreterFrame *
frame_of(PyGenObject *generator)
{
    return (_PyInterpreterFrame *)generator->gi_iframe;
}

PyObject *
_PyCleanup_ChainFrames(PyObject *generator)
{
    PyObject *frames = PyList_New(0);
    if (frames == NULL) {
        return NULL;
    }
    for (PyGenObject *link = unwrap(Py_NewRef(generator)); link != NULL;
         link = advance(link))
    {
        PyFrameObject *frame = _PyFrame_GetFrameObject(frame_of(link));
        if (frame == NULL || PyList_Append(frames, (PyObject *)frame) < 0) {
            Py_DECREF(link);
            Py_DECREF(frames);
            return NULL;
        }
    }
    return frames;
}

static _PyFrameHolds
holds_of(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    return _PyInterrupt_HoldsOf(tstate->interp, frame,
                                _PyCleanup_FramePosition(frame));
}

static int
running_depth(PyThreadState *tstate, const _PyInterpreterFrame *outermost)
{
    int depth = 0;
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyFrame_GetFirstComplete(frame->previous))
    {
        depth += holds_of(tstate, frame).depth;
        if (frame == outermost) {
            return depth;
        }
    }
    return 0;
}

_PyFrameHolds
_PyCleanup_ChainHolds(PyThreadState *tstate, PyObject *generator)
{
    _PyFrameHolds total = {0};
    for (PyGenObject *link = unwrap(Py_NewRef(generator)); link != NULL;
         link = advance(link))
    {
        if (link->gi_frame_state == FRAME_EXECUTING) {
            total.depth += running_depth(tstate, frame_of(link));
            continue;
        }
        _PyFrameHolds holds = holds_of(tstate, frame_of(link));
        if (holds.shadows) {
            total.floor = total.depth + holds.floor;
            total.shadows = 1;
        }
        total.depth += holds.depth;
    }
    return total;
}
