/* A trampoline: the __exit__ of a class that defines only __leave__, or the
   reverse.  Objects/trampolinepair.c decides which classes have one.

   It looks its counterpart up in its owner's dictionary at each call.  Going
   through `self` would recurse when a subclass in the other style calls
   super(), and keeping a reference would miss a write straight to tp_dict. */

#include "Python.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_object.h"      // _PyObject_GC_TRACK()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_typeobject.h"  // _PyType_GetDict()
#include "pycore_with.h"

#define trampoline_CAST(op) ((_PyTrampolineObject *)(op))

static PyObject *
name_of(int is_async, int is_leave)
{
    if (is_leave) {
        return _PyWith_LeaveName(_PyInterpreterState_GET(), is_async);
    }
    return _PyWith_ExitName(is_async);
}

static int
get_counterpart(_PyTrampolineObject *self, PyObject **counterpart)
{
    PyObject *dict = _PyType_GetDict(self->owner);
    if (dict == NULL) {
        *counterpart = NULL;
        return 0;
    }
    return PyDict_GetItemRef(dict, name_of(self->is_async, !self->is_leave),
                             counterpart);
}

static PyObject *
call_counterpart(_PyTrampolineObject *self, PyObject *const *args)
{
    PyObject *method;
    if (get_counterpart(self, &method) < 0) {
        return NULL;
    }
    if (method == NULL || Py_IsNone(method)) {
        Py_XDECREF(method);
        return PyErr_Format(PyExc_TypeError, "%N does not define %U",
                            self->owner,
                            name_of(self->is_async, !self->is_leave));
    }
    PyObject *manager = args[0];
    if (!PyFunction_Check(method)) {
        Py_SETREF(method, _PyWith_Bind(method, manager));
        if (method == NULL) {
            return NULL;
        }
        manager = NULL;
    }
    PyObject *result = (self->is_leave
                        ? _PyWith_CallExitFor(method, manager, 0, args[1])
                        : _PyWith_CallExit(method, manager, 1, args + 1));
    Py_DECREF(method);
    return result;
}

static PyObject *
trampoline_vectorcall(PyObject *op, PyObject *const *args, size_t nargsf,
                      PyObject *kwnames)
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    PyObject *name = name_of(self->is_async, self->is_leave);
    Py_ssize_t expected = self->is_leave ? 2 : 4;
    if (kwnames != NULL && PyTuple_GET_SIZE(kwnames) != 0) {
        return PyErr_Format(PyExc_TypeError,
                            "%N.%U() takes no keyword arguments",
                            self->owner, name);
    }
    // Callers of an "__exit__(self, *args)" often pass nothing, and have to
    // keep working when it becomes a __leave__.
    PyObject *no_exception[] = {NULL, Py_None, Py_None, Py_None};
    if (!self->is_leave && PyVectorcall_NARGS(nargsf) == 1) {
        no_exception[0] = args[0];
        args = no_exception;
    }
    else if (PyVectorcall_NARGS(nargsf) != expected) {
        return PyErr_Format(
            PyExc_TypeError, "%N.%U() expected %zd arguments with self, "
            "got %zd", self->owner, name, expected,
            PyVectorcall_NARGS(nargsf));
    }
    // "C.__exit__ = C.__leave__" makes a loop with no Python frame in it.
    if (Py_EnterRecursiveCall(" in a trampoline")) {
        return NULL;
    }
    PyObject *result = call_counterpart(self, args);
    Py_LeaveRecursiveCall();
    return result;
}

static PyObject *
trampoline_descr_get(PyObject *op, PyObject *instance,
                     PyObject *Py_UNUSED(type))
{
    PyObject *counterpart;
    if (get_counterpart(trampoline_CAST(op), &counterpart) < 0) {
        return NULL;
    }
    if (counterpart == Py_None) {
        return counterpart;     // The protocol is disabled under both names.
    }
    Py_XDECREF(counterpart);
    return instance == NULL ? Py_NewRef(op) : PyMethod_New(op, instance);
}

// Each interpreter has its own type, but a static owner is shared by all.
int
_PyTrampoline_Check(PyObject *op)
{
    return Py_TYPE(op)->tp_descr_get == trampoline_descr_get;
}

int
_PyTrampoline_IsOwn(PyObject *op, PyTypeObject *type, int is_async,
                    int is_leave)
{
    if (op == NULL || !_PyTrampoline_Check(op)) {
        return 0;
    }
    _PyTrampolineObject *self = trampoline_CAST(op);
    return (self->owner == type && self->is_async == is_async
            && self->is_leave == is_leave);
}

PyObject *
_PyTrampoline_New(PyTypeObject *owner, int is_async, int is_leave)
{
    _PyCleanupInterpState *state = &_PyInterpreterState_GET()->cleanup;
    _PyTrampolineObject *self = PyObject_GC_New(_PyTrampolineObject,
                                                state->trampoline_type);
    if (self == NULL) {
        return NULL;
    }
    self->owner = (PyTypeObject *)Py_NewRef(owner);
    self->vectorcall = trampoline_vectorcall;
    self->is_async = is_async;
    self->is_leave = is_leave;
    if (owner->tp_flags & Py_TPFLAGS_HEAPTYPE) {
        _PyObject_GC_TRACK(self);
    }
    else if (!(owner->tp_flags & _Py_TPFLAGS_STATIC_BUILTIN)) {
        _Py_atomic_store_int_relaxed(&state->trampolines_escaped, 1);
    }
    return (PyObject *)self;
}

// The owner's tp_clear breaks the cycle.
static int
trampoline_traverse(PyObject *op, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(op));
    Py_VISIT(trampoline_CAST(op)->owner);
    return 0;
}

static void
trampoline_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    Py_DECREF(trampoline_CAST(op)->owner);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyObject *
trampoline_get_name(PyObject *op, void *Py_UNUSED(closure))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    return Py_NewRef(name_of(self->is_async, self->is_leave));
}

static PyObject *
trampoline_get_qualname(PyObject *op, void *Py_UNUSED(closure))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    PyObject *owner = PyType_GetQualName(self->owner);
    if (owner == NULL) {
        return NULL;
    }
    Py_SETREF(owner, PyUnicode_FromFormat(
        "%U.%U", owner, name_of(self->is_async, self->is_leave)));
    return owner;
}

static PyObject *
trampoline_get_doc(PyObject *op, void *Py_UNUSED(closure))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    return PyUnicode_FromFormat("Call the %U that this class defines.",
                                name_of(self->is_async, !self->is_leave));
}

static PyObject *
trampoline_get_text_signature(PyObject *op, void *Py_UNUSED(closure))
{
    return PyUnicode_FromString(trampoline_CAST(op)->is_leave
                                ? "($self, exc, /)"
                                : "($self, exc_type, exc, traceback, /)");
}

// What inspect.markcoroutinefunction() sets.  Callers such as unittest await
// the result only if they are told that this is a coroutine function.
static PyObject *
trampoline_get_coroutine_marker(PyObject *op, void *Py_UNUSED(closure))
{
    if (!trampoline_CAST(op)->is_async) {
        Py_RETURN_NONE;
    }
    return _PyImport_GetModuleAttrString("inspect", "_is_coroutine_mark");
}

static PyObject *
trampoline_repr(PyObject *op)
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    return PyUnicode_FromFormat("<trampoline from %U to %U of '%N' objects>",
                                name_of(self->is_async, self->is_leave),
                                name_of(self->is_async, !self->is_leave),
                                self->owner);
}

static PyObject *
trampoline_reduce(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    return Py_BuildValue(
        "N(OO)", _PyImport_GetModuleAttrString("_epilogue", "trampoline"),
        self->owner, name_of(self->is_async, self->is_leave));
}

static PyGetSetDef trampoline_getset[] = {
    {"__doc__", trampoline_get_doc},
    {"__name__", trampoline_get_name},
    {"__qualname__", trampoline_get_qualname},
    {"__text_signature__", trampoline_get_text_signature},
    {"_is_coroutine_marker", trampoline_get_coroutine_marker},
    {NULL}
};

static PyMemberDef trampoline_members[] = {
    {"__objclass__", Py_T_OBJECT_EX, offsetof(_PyTrampolineObject, owner),
     Py_READONLY},
    {"__vectorcalloffset__", Py_T_PYSSIZET,
     offsetof(_PyTrampolineObject, vectorcall), Py_READONLY},
    {NULL}
};

static PyMethodDef trampoline_methods[] = {
    {"__reduce__", trampoline_reduce, METH_NOARGS},
    {NULL}
};

static PyType_Slot trampoline_slots[] = {
    {Py_tp_call, PyVectorcall_Call},
    {Py_tp_dealloc, trampoline_dealloc},
    {Py_tp_descr_get, trampoline_descr_get},
    {Py_tp_getset, trampoline_getset},
    {Py_tp_members, trampoline_members},
    {Py_tp_methods, trampoline_methods},
    {Py_tp_repr, trampoline_repr},
    {Py_tp_traverse, trampoline_traverse},
    {0, NULL}
};

PyType_Spec _PyTrampoline_Spec = {
    .name = "builtins.trampoline",
    .basicsize = sizeof(_PyTrampolineObject),
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC
              | Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_IMMUTABLETYPE
              | Py_TPFLAGS_DISALLOW_INSTANTIATION),
    .slots = trampoline_slots,
};
