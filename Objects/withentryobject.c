/* One use of a __with__ or __awith__ generator; see pycore_with_generator.h.

   The generator is resumed twice, to enter and to leave, and conclude() turns
   each outcome into what a @contextmanager's method would give.  An
   asynchronous generator gets there through a *step*, which is an
   awaitable. */

#include "Python.h"
#include "pycore_frame.h"
#include "pycore_genobject.h"   // _PyGen_FetchStopIterationValue()
#include "pycore_pystate.h"     // _PyThreadState_GET()
#include "pycore_regions.h"
#include "pycore_with_generator.h"

typedef struct {
    enum { ENTERING, LEAVING, CLOSING } phase;
    PyObject *thrown;       // The body's exception, or NULL...
    PyObject *traceback;    // ...and what its traceback was.
    int is_async;
} resumption;

static PyObject *
did_not_stop(const _PyWithEntryObject *entry, const resumption *r)
{
    return PyErr_Format(PyExc_RuntimeError,
                        "generator didn't stop%s: %U yielded twice",
                        r->thrown ? " after throw()" : "",
                        ((PyGenObject *)entry->generator)->gi_qualname);
}

// Is the raised exception only the body's, on its way out?
static int
is_passing(const resumption *r)
{
    PyObject *raised = _PyThreadState_GET()->current_exception;
    if (r->thrown == NULL || raised == r->thrown) {
        return r->thrown != NULL;
    }
    // A generator turns StopIteration into RuntimeError (PEP 479).
    return (PyErr_ExceptionMatches(PyExc_RuntimeError)
            && ((PyBaseExceptionObject *)raised)->cause == r->thrown
            && (PyErr_GivenExceptionMatches(r->thrown, PyExc_StopIteration)
                || (r->is_async && PyErr_GivenExceptionMatches(
                        r->thrown, PyExc_StopAsyncIteration))));
}

static int
rebind_target(const _PyWithEntryObject *entry, PyObject *value)
{
    _PyInterpreterFrame *frame = _PyThreadState_GET()->current_frame;
    if (Py_IsNone(value) || frame == NULL || frame != entry->frame) {
        return 0;
    }
    return _PyRegions_StoreTarget(frame, entry->index, value);
}

// A direct caller's entry is kept once it has succeeded.
static PyObject *
keep_open(_PyWithEntryObject *entry, PyObject *value)
{
    if (entry->opener && _PyWithOpen_Push(entry->opener, (PyObject *)entry) < 0)
    {
        Py_CLEAR(value);
    }
    Py_CLEAR(entry->opener);
    return value;
}

// The generator has yielded or returned `value`, which is stolen, or raised.
static PyObject *
conclude(_PyWithEntryObject *entry, const resumption *r, PySendResult outcome,
         PyObject *value)
{
    if (outcome == PYGEN_ERROR) {
        if (!is_passing(r)) {
            return NULL;
        }
        PyErr_Clear();
        (void)PyException_SetTraceback(r->thrown,
                                       r->traceback ? r->traceback : Py_None);
        Py_RETURN_FALSE;
    }
    if (r->phase == ENTERING) {
        if (outcome == PYGEN_NEXT) {
            return keep_open(entry, value);
        }
        entry->result = value;
        PyErr_SetString(PyExc_RuntimeError, "generator didn't yield");
        return NULL;
    }
    assert(outcome == PYGEN_RETURN);
    int result = rebind_target(entry, value);
    Py_DECREF(value);
    return result < 0 ? NULL : PyBool_FromLong(r->thrown != NULL);
}

static PySendResult
outcome_of(PyObject **value)
{
    if (*value != NULL) {
        return PYGEN_NEXT;
    }
    return (_PyGen_FetchStopIterationValue(value) == 0 ? PYGEN_RETURN
                                                       : PYGEN_ERROR);
}

static PyObject *
resume(_PyWithEntryObject *entry, const resumption *r)
{
    PyObject *value;
    PySendResult outcome;
    if (r->thrown == NULL) {
        outcome = PyGen_Type.tp_as_async->am_send(entry->generator, Py_None,
                                                  &value);
    }
    else {
        value = PyObject_CallMethodOneArg(entry->generator, &_Py_ID(throw),
                                          r->thrown);
        outcome = (value == NULL && is_passing(r) ? PYGEN_ERROR
                                                  : outcome_of(&value));
    }
    if (outcome != PYGEN_NEXT || r->phase == ENTERING) {
        return conclude(entry, r, outcome, value);
    }
    Py_SETREF(value,
              PyObject_CallMethodNoArgs(entry->generator, &_Py_ID(close)));
    if (value == NULL) {
        return NULL;
    }
    Py_DECREF(value);
    return did_not_stop(entry, r);
}


/* Steps */

typedef struct {
    PyObject_HEAD
    PyObject *awaited;      // The generator's asend(), athrow() or aclose().
    _PyWithEntryObject *entry;
    resumption r;
} step;

static PyObject *
new_step(_PyWithEntryObject *entry, const resumption *r)
{
    PyTypeObject *type = _PyInterpreterState_GET()->cleanup.entry_step_type;
    step *self = (step *)type->tp_alloc(type, 0);
    if (self == NULL) {
        return NULL;
    }
    self->entry = (_PyWithEntryObject *)Py_NewRef(entry);
    self->r = (resumption){r->phase, Py_XNewRef(r->thrown),
                           Py_XNewRef(r->traceback), 1};
    self->awaited = (
        r->thrown == NULL
        ? PyAsyncGen_Type.tp_as_async->am_anext(entry->generator)
        : PyObject_CallMethod(entry->generator, "athrow", "O", r->thrown));
    if (self->awaited == NULL) {
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

// What the step awaits has given `*value`: to the loop, or as its result.
static PySendResult
advance(step *self, PySendResult awaited, PyObject **value)
{
    if (self->entry == NULL) {
        return awaited;
    }
    if (awaited == PYGEN_RETURN && self->r.phase == LEAVING) {
        Py_DECREF(*value);
        *value = PyObject_CallMethod(self->entry->generator, "aclose", NULL);
        if (*value == NULL) {
            return PYGEN_ERROR;
        }
        Py_SETREF(self->awaited, *value);
        self->r.phase = CLOSING;
        awaited = PyIter_Send(self->awaited, Py_None, value);
    }
    if (awaited == PYGEN_NEXT) {
        return PYGEN_NEXT;
    }
    if (awaited == PYGEN_RETURN && self->r.phase == CLOSING) {
        Py_SETREF(*value, did_not_stop(self->entry, &self->r));
    }
    else if (awaited == PYGEN_RETURN) {
        *value = conclude(self->entry, &self->r, PYGEN_NEXT, *value);
    }
    else if (PyErr_ExceptionMatches(PyExc_StopAsyncIteration)
             && !is_passing(&self->r))
    {
        PyErr_Clear();
        *value = conclude(self->entry, &self->r, PYGEN_RETURN, Py_None);
    }
    else {
        *value = conclude(self->entry, &self->r, PYGEN_ERROR, NULL);
    }
    return *value == NULL ? PYGEN_ERROR : PYGEN_RETURN;
}

static PyObject *
as_iterator(step *self, PySendResult awaited, PyObject *value)
{
    if (advance(self, awaited, &value) != PYGEN_RETURN) {
        return value;
    }
    (void)_PyGen_SetStopIterationValue(value);
    Py_DECREF(value);
    return NULL;
}

static PyObject *
step_send(PyObject *op, PyObject *sent)
{
    PyObject *value;
    PySendResult awaited = PyIter_Send(((step *)op)->awaited, sent, &value);
    return as_iterator((step *)op, awaited, value);
}

static PyObject *
step_next(PyObject *op)
{
    return step_send(op, Py_None);
}

static PyObject *
step_throw(PyObject *op, PyObject *args)
{
    PyObject *method = PyObject_GetAttr(((step *)op)->awaited, &_Py_ID(throw));
    if (method == NULL) {
        return NULL;
    }
    PyObject *value = PyObject_Call(method, args, NULL);
    Py_DECREF(method);
    PySendResult awaited = outcome_of(&value);
    return as_iterator((step *)op, awaited, value);
}

static PyObject *
step_close(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    return PyObject_CallMethodNoArgs(((step *)op)->awaited, &_Py_ID(close));
}

static int
step_traverse(PyObject *op, visitproc visit, void *arg)
{
    step *self = (step *)op;
    Py_VISIT(self->awaited);    // First, for Python/stacks_chain.c.
    Py_VISIT(self->entry);
    Py_VISIT(self->r.thrown);
    Py_VISIT(self->r.traceback);
    Py_VISIT(Py_TYPE(op));
    return 0;
}

static void
step_dealloc(PyObject *op)
{
    step *self = (step *)op;
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    Py_XDECREF(self->awaited);
    Py_XDECREF(self->entry);
    Py_XDECREF(self->r.thrown);
    Py_XDECREF(self->r.traceback);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyMethodDef step_methods[] = {
    {"close", step_close, METH_NOARGS},
    {"send", step_send, METH_O},
    {"throw", step_throw, METH_VARARGS},
    {NULL}
};

#define FLAGS (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC \
               | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION)

PyType_Spec _PyWithEntryStep_Spec = {
    .name = "builtins.with_step",
    .basicsize = sizeof(step),
    .flags = FLAGS,
    .slots = (PyType_Slot[]){
        {Py_am_await, PyObject_SelfIter},
        {Py_tp_dealloc, step_dealloc},
        {Py_tp_iter, PyObject_SelfIter},
        {Py_tp_iternext, step_next},
        {Py_tp_methods, step_methods},
        {Py_tp_traverse, step_traverse},
        {0, NULL}
    },
};


/* Entries */

PyObject *
_PyWithEntry_Enter(_PyWithEntryObject *entry, PyObject *method,
                   PyObject *manager)
{
    PyObject *generator = PyObject_CallOneArg(method, manager);
    if (generator == NULL) {
        return NULL;
    }
    // Its code may have been replaced since it was looked at.
    if (!Py_IS_TYPE(generator, entry->is_async ? &PyAsyncGen_Type
                                               : &PyGen_Type))
    {
        PyErr_Format(PyExc_TypeError, "%R returned %T, not a generator",
                     method, generator);
        Py_DECREF(generator);
        return NULL;
    }
    entry->generator = generator;
    const resumption r = {ENTERING};
    return entry->is_async ? new_step(entry, &r) : resume(entry, &r);
}

PyObject *
_PyWithEntry_Nothing(int is_async)
{
    if (!is_async) {
        Py_RETURN_NONE;
    }
    PyTypeObject *type = _PyInterpreterState_GET()->cleanup.entry_step_type;
    step *self = (step *)type->tp_alloc(type, 0);
    PyObject *empty = Py_GetConstantBorrowed(Py_CONSTANT_EMPTY_TUPLE);
    if (self != NULL && (self->awaited = PyObject_GetIter(empty)) == NULL) {
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static PyObject *
entry_vectorcall(PyObject *op, PyObject *const *args, size_t nargsf,
                 PyObject *kwnames)
{
    _PyWithEntryObject *entry = (_PyWithEntryObject *)op;
    Py_ssize_t count = PyVectorcall_NARGS(nargsf);
    if ((count != 3 && count != 4) || kwnames != NULL) {
        PyErr_SetString(PyExc_TypeError,
                        "an exit takes (type, exception, traceback)");
        return NULL;
    }
    if (entry->generator == NULL) {
        PyErr_SetString(PyExc_RuntimeError, "the manager was not entered");
        return NULL;
    }
    PyObject *type = args[count - 3];
    PyObject *value = args[count - 2];
    resumption r = {LEAVING};
    if (!Py_IsNone(type)) {
        r.thrown = (Py_IsNone(value) ? PyObject_CallNoArgs(type)
                                     : Py_NewRef(value));
        if (r.thrown == NULL) {
            return NULL;
        }
        if (!PyExceptionInstance_Check(r.thrown)) {
            PyErr_Format(PyExc_TypeError, "expected an exception, not %T",
                         r.thrown);
            Py_DECREF(r.thrown);
            return NULL;
        }
        r.traceback = PyException_GetTraceback(r.thrown);
    }
    PyObject *result =
        entry->is_async ? new_step(entry, &r) : resume(entry, &r);
    Py_XDECREF(r.thrown);
    Py_XDECREF(r.traceback);
    return result;
}

_PyWithEntryObject *
_PyWithEntry_New(int is_async)
{
    _PyWithEntryObject *entry = PyObject_GC_New(
        _PyWithEntryObject, _PyInterpreterState_GET()->cleanup.entry_type);
    if (entry != NULL) {
        entry->generator = entry->result = entry->opener = NULL;
        entry->frame = NULL;
        entry->index = -1;
        entry->is_async = is_async;
        entry->vectorcall = entry_vectorcall;
        PyObject_GC_Track(entry);
    }
    return entry;
}

// A cycle through an entry also goes through a frame, which can be cleared.
static int
entry_traverse(PyObject *op, visitproc visit, void *arg)
{
    Py_VISIT(((_PyWithEntryObject *)op)->generator);
    Py_VISIT(((_PyWithEntryObject *)op)->result);
    Py_VISIT(((_PyWithEntryObject *)op)->opener);
    Py_VISIT(Py_TYPE(op));
    return 0;
}

static void
entry_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    Py_XDECREF(((_PyWithEntryObject *)op)->generator);
    Py_XDECREF(((_PyWithEntryObject *)op)->result);
    Py_XDECREF(((_PyWithEntryObject *)op)->opener);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyMemberDef entry_members[] = {
    {"__vectorcalloffset__", Py_T_PYSSIZET,
     offsetof(_PyWithEntryObject, vectorcall), Py_READONLY},
    {NULL}
};

PyType_Spec _PyWithEntry_Spec = {
    .name = "builtins.with_entry",
    .basicsize = sizeof(_PyWithEntryObject),
    .flags = FLAGS | Py_TPFLAGS_HAVE_VECTORCALL,
    .slots = (PyType_Slot[]){
        {Py_tp_call, PyVectorcall_Call},
        {Py_tp_dealloc, entry_dealloc},
        {Py_tp_members, entry_members},
        {Py_tp_traverse, entry_traverse},
        {0, NULL}
    },
};
