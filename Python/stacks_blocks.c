/* contextlib.uninterruptible() and contextlib.interruptible().

   A block belongs to the frame that entered it, and is kept in that frame's
   note. */

#include "Python.h"
#include "pycore_modsupport.h"  // _PyArg_NoKeywords()
#include "pycore_regions.h"
#include "pycore_roles.h"
#include "pycore_stacks.h"

typedef struct {
    PyObject_HEAD
    _PyBlockList blocks;
    int interruptible;
} manager;

// ExitStack.enter_context() enters a block on behalf of its caller.
static _PyInterpreterFrame *
entering_frame(PyThreadState *tstate)
{
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    while (frame != NULL && (_PyRoles_Of(frame) & _PyRole_ENTERS_FOR_CALLER)) {
        frame = _PyFrame_GetFirstComplete(frame->previous);
    }
    return frame;
}

static PyObject *
block_enter(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    manager *self = (manager *)op;
    PyThreadState *tstate = _PyThreadState_GET();
    _PyInterpreterFrame *frame = entering_frame(tstate);
    if (frame == NULL) {
        Py_RETURN_NONE;
    }
    int position = _PyStacks_Position(frame);
    int floor = _PyRegions_DEPTH(position) - !!(position & _PyRegions_SETUP);
    if (_PyStacks_OpenBlock(tstate->interp, frame, &self->blocks,
                            self->interruptible ? floor : -1) < 0)
    {
        return NULL;
    }
    Py_RETURN_NONE;
}

static PyObject *
block_exit(PyObject *op, PyObject *Py_UNUSED(args))
{
    _PyStacks_CloseBlock(_PyThreadState_GET(), &((manager *)op)->blocks);
    Py_RETURN_NONE;
}

static PyObject *
block_new(PyTypeObject *type, PyObject *args, PyObject *kwargs,
          int interruptible)
{
    const char *name = interruptible ? "interruptible" : "uninterruptible";
    if (!_PyArg_NoPositional(name, args) || !_PyArg_NoKeywords(name, kwargs)) {
        return NULL;
    }
    manager *self = (manager *)type->tp_alloc(type, 0);
    if (self != NULL) {
        self->interruptible = interruptible;
    }
    return (PyObject *)self;
}

static PyObject *
uninterruptible_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    return block_new(type, args, kwargs, 0);
}

static PyObject *
interruptible_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    return block_new(type, args, kwargs, 1);
}

static void
block_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    _PyStacks_DisownBlocks(_PyInterpreterState_GET(),
                           &((manager *)op)->blocks);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyObject *
block_function(PyObject *type, PyObject *function)
{
    int role = (((PyTypeObject *)type)->tp_new == interruptible_new
                ? _PyRole_INTERRUPTIBLE : _PyRole_UNINTERRUPTIBLE);
    return _PyRoles_Mark(function, role,
                         _PyRole_INTERRUPTIBLE | _PyRole_UNINTERRUPTIBLE);
}

static PyMethodDef block_methods[] = {
    {"function", block_function, METH_O | METH_CLASS,
     PyDoc_STR("function($type, function, /)\n--\n\n"
               "Make the whole of a function such a block, and return it.")},
    {"__enter__", block_enter, METH_NOARGS,
     PyDoc_STR("__enter__($self, /)\n--\n\nStart the block.")},
    {"__exit__", block_exit, METH_VARARGS,
     PyDoc_STR("__exit__($self, /, *exc_info)\n--\n\nEnd the block.")},
    {NULL}
};

#define BLOCK_SPEC(NAME, DOC) { \
    .name = "contextlib." #NAME, \
    .basicsize = sizeof(manager), \
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, \
    .slots = (PyType_Slot[]){ \
        {Py_tp_dealloc, block_dealloc}, \
        {Py_tp_doc, #NAME "()\n--\n\n" DOC "\n\nThe block belongs to the " \
         "frame that enters it.  It holds nothing\nunless safe interrupts " \
         "are on."}, \
        {Py_tp_methods, block_methods}, \
        {Py_tp_new, NAME ## _new}, \
        {0, NULL} \
    }, \
}

PyType_Spec _PyUninterruptible_Spec = BLOCK_SPEC(
    uninterruptible,
    "Context manager that holds interrupts and task cancellation.");

PyType_Spec _PyInterruptible_Spec = BLOCK_SPEC(
    interruptible,
    "Context manager that lets interrupts and cancellation into cleanup.");
