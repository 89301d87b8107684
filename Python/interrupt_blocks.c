/* contextlib.uninterruptible() and contextlib.interruptible().

   A block belongs to the frame that entered it.  interp->cleanup.blocks maps
   each such frame object to a tuple of entries, outermost first.  An entry is
   (manager, the number of regions that the frame was in on entering).  The
   tuples are replaced, never changed, so other threads can read them. */

#include "Python.h"
#include "pycore_critical_section.h"
#include "pycore_interrupt.h"
#include "pycore_modsupport.h"  // _PyArg_NoKeywords()
#include "pycore_pystate.h"     // _PyThreadState_GET()

typedef struct {
    PyObject_HEAD
    PyObject *frames;   // A list: the frames that are inside this manager.
    int interruptible;
} block;

#define ENTRY_BLOCK(entry) ((block *)PyTuple_GET_ITEM((entry), 0))
#define ENTRY_REGIONS(entry) ((int)PyLong_AsLong(PyTuple_GET_ITEM((entry), 1)))

// Return a new reference, or NULL.  Frames hash by identity: it cannot fail.
static PyObject *
get_entries(PyInterpreterState *interp, PyFrameObject *frame)
{
    PyObject *entries = NULL;
    if (frame != NULL && interp->cleanup.blocks != NULL) {
        (void)PyDict_GetItemRef(interp->cleanup.blocks, (PyObject *)frame,
                                &entries);
    }
    return entries;
}

void
_PyInterrupt_AddBlocks(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                       int regions, _PyFrameHolds *holds)
{
    PyObject *entries = get_entries(interp, frame->frame_obj);
    if (entries == NULL) {
        return;
    }
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(entries); i++) {
        PyObject *entry = PyTuple_GET_ITEM(entries, i);
        if (ENTRY_BLOCK(entry)->interruptible) {
            int outside = ENTRY_REGIONS(entry);
            holds->floor = holds->depth - Py_MAX(regions - outside, 0);
            holds->shadows = 1;
        }
        else {
            holds->depth++;
        }
    }
    Py_DECREF(entries);
}

// Either append `entry` to the entries of `frame` (`index` is -1), or delete
// the one at `index` (`entry` is NULL).
static int
edit_entries(PyInterpreterState *interp, PyFrameObject *frame,
             Py_ssize_t index, PyObject *entry)
{
    PyObject *old = get_entries(interp, frame);
    Py_ssize_t size = old == NULL ? 0 : PyTuple_GET_SIZE(old);
    PyObject *entries = PyTuple_New(entry == NULL ? size - 1 : size + 1);
    int result = -1;
    if (entries != NULL) {
        Py_ssize_t used = 0;
        for (Py_ssize_t i = 0; i < size; i++) {
            if (i != index) {
                PyTuple_SET_ITEM(entries, used++,
                                 Py_NewRef(PyTuple_GET_ITEM(old, i)));
            }
        }
        if (entry != NULL) {
            PyTuple_SET_ITEM(entries, used++, Py_NewRef(entry));
        }
        PyObject *blocks = interp->cleanup.blocks;
        result = (used ? PyDict_SetItem(blocks, (PyObject *)frame, entries)
                       : PyDict_DelItem(blocks, (PyObject *)frame));
        Py_DECREF(entries);
    }
    Py_XDECREF(old);
    return result;
}

// A generator can bring an interruptible block onto the stack by resuming,
// which the cache in interrupt.c has to know.
static void
count_generator(PyInterpreterState *interp, const block *self,
                PyFrameObject *frame, int change)
{
    int flags = _PyFrame_GetCode(frame->f_frame)->co_flags;
    if (self->interruptible
        && (flags & (CO_GENERATOR | CO_COROUTINE | CO_ASYNC_GENERATOR)))
    {
        _Py_atomic_add_int(&interp->cleanup.interruptible_generators, change);
    }
}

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
    block *self = (block *)op;
    PyThreadState *tstate = _PyThreadState_GET();
    if (!_PyInterrupt_IsEnabled(tstate->interp)) {
        Py_RETURN_NONE;
    }
    _PyInterpreterFrame *owner = entering_frame(tstate);
    if (owner == NULL) {
        Py_RETURN_NONE;
    }
    PyFrameObject *frame = _PyFrame_GetFrameObject(owner);
    if (frame == NULL) {
        return NULL;
    }
    int position = _PyCleanup_FramePosition(owner);
    int in_setup = (position & _PyRegions_SETUP) != 0;
    PyObject *entry = Py_BuildValue("Oi", op,
                                    _PyRegions_DEPTH(position) - in_setup);
    if (entry == NULL
        || PyList_Append(self->frames, (PyObject *)frame) < 0
        || edit_entries(tstate->interp, frame, -1, entry) < 0)
    {
        Py_XDECREF(entry);
        return NULL;
    }
    Py_DECREF(entry);
    count_generator(tstate->interp, self, frame, 1);
    Py_CLEAR(_PyCleanup_Thread(tstate)->holder);
    Py_RETURN_NONE;
}

// Take out of self->frames the innermost frame that is on this stack, or
// failing that the last to enter.
static PyFrameObject *
pop_exiting_frame(PyThreadState *tstate, block *self)
{
    Py_ssize_t size = PyList_GET_SIZE(self->frames);
    if (size == 0) {
        return NULL;
    }
    Py_ssize_t found = size == 1 ? 0 : -1;
    for (_PyInterpreterFrame *frame = tstate->current_frame;
         frame != NULL && found < 0; frame = frame->previous)
    {
        if (_PyFrame_IsIncomplete(frame)) {
            continue;
        }
        found = size - 1;
        while (found >= 0 && (PyList_GET_ITEM(self->frames, found)
                              != (PyObject *)frame->frame_obj))
        {
            found--;
        }
    }
    found = found < 0 ? size - 1 : found;
    PyObject *frame = Py_NewRef(PyList_GET_ITEM(self->frames, found));
    if (PySequence_DelItem(self->frames, found) < 0) {
        Py_CLEAR(frame);
    }
    return (PyFrameObject *)frame;
}

static PyObject *
block_exit(PyObject *op, PyObject *Py_UNUSED(args))
{
    block *self = (block *)op;
    PyThreadState *tstate = _PyThreadState_GET();
    PyFrameObject *frame;
    Py_BEGIN_CRITICAL_SECTION(self->frames);
    frame = pop_exiting_frame(tstate, self);
    Py_END_CRITICAL_SECTION();

    PyObject *entries = get_entries(tstate->interp, frame);
    for (Py_ssize_t i = entries ? PyTuple_GET_SIZE(entries) : 0; i-- > 0;) {
        if (ENTRY_BLOCK(PyTuple_GET_ITEM(entries, i)) == self) {
            if (edit_entries(tstate->interp, frame, i, NULL) == 0) {
                count_generator(tstate->interp, self, frame, -1);
            }
            break;
        }
    }
    Py_XDECREF(entries);
    Py_XDECREF(frame);
    return PyErr_Occurred() ? NULL : Py_None;
}

static PyObject *
block_new(PyTypeObject *type, PyObject *args, PyObject *kwargs,
          int interruptible)
{
    const char *name = interruptible ? "interruptible" : "uninterruptible";
    if (!_PyArg_NoPositional(name, args) || !_PyArg_NoKeywords(name, kwargs)) {
        return NULL;
    }
    block *self = (block *)type->tp_alloc(type, 0);
    if (self == NULL) {
        return NULL;
    }
    self->interruptible = interruptible;
    self->frames = PyList_New(0);
    if (self->frames == NULL) {
        Py_CLEAR(self);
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

static int
block_traverse(PyObject *op, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(op));
    Py_VISIT(((block *)op)->frames);
    return 0;
}

static void
block_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    Py_XDECREF(((block *)op)->frames);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyMethodDef block_methods[] = {
    {"__enter__", block_enter, METH_NOARGS,
     PyDoc_STR("__enter__($self, /)\n--\n\nStart the block.")},
    {"__exit__", block_exit, METH_VARARGS,
     PyDoc_STR("__exit__($self, /, *exc_info)\n--\n\nEnd the block.")},
    {NULL}
};

#define BLOCK_SPEC(NAME, DOC) { \
    .name = "contextlib." #NAME, \
    .basicsize = sizeof(block), \
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC \
              | Py_TPFLAGS_IMMUTABLETYPE), \
    .slots = (PyType_Slot[]){ \
        {Py_tp_dealloc, block_dealloc}, \
        {Py_tp_doc, #NAME "()\n--\n\n" DOC "\n\nThe block belongs to the " \
         "frame that enters it.  It does nothing\nunless safe interrupts " \
         "are on."}, \
        {Py_tp_methods, block_methods}, \
        {Py_tp_new, NAME ## _new}, \
        {Py_tp_traverse, block_traverse}, \
        {0, NULL} \
    }, \
}

PyType_Spec _PyUninterruptible_Spec = BLOCK_SPEC(
    uninterruptible,
    "Context manager that holds interrupts and task cancellation.");

PyType_Spec _PyInterruptible_Spec = BLOCK_SPEC(
    interruptible,
    "Context manager that lets interrupts and cancellation into cleanup.");
