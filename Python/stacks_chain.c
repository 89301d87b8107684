/* Follow the chain of things that a suspended generator or coroutine delegates
   to.  It ends at a future, or at anything else that has no Python frame. */

#include "Python.h"
#include "pycore_genobject.h"   // _PyGen_yf()
#include "pycore_stacks.h"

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
            || Py_IS_TYPE(op, &_PyAnextAwaitable_Type)
            || Py_IS_TYPE(
                op, _PyInterpreterState_GET()->cleanup.entry_step_type));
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

PyGenObject *
_PyStacks_FirstLink(PyObject *op)
{
    return unwrap(Py_NewRef(op));
}

PyGenObject *
_PyStacks_NextLink(PyGenObject *link)
{
    PyGenObject *next = unwrap(_PyGen_yf(link));
    Py_DECREF(link);
    return next;
}

PyObject *
_PyStacks_ChainFrames(PyObject *generator)
{
    PyObject *frames = PyList_New(0);
    if (frames == NULL) {
        return NULL;
    }
    for (PyGenObject *link = _PyStacks_FirstLink(generator); link != NULL;
         link = _PyStacks_NextLink(link))
    {
        PyFrameObject *frame =
            _PyFrame_GetFrameObject((_PyInterpreterFrame *)link->gi_iframe);
        if (frame == NULL || PyList_Append(frames, (PyObject *)frame) < 0) {
            Py_DECREF(link);
            Py_DECREF(frames);
            return NULL;
        }
    }
    return frames;
}
