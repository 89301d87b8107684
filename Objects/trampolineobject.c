/* A trampoline: the __exit__ of a class that defines only __leave__, or the
   reverse.  Objects/trampolinepair.c decides which classes have one.

   Unless it is pinned to one method, it looks its counterpart up in its
   owner's dictionary at each call.  Going through `self` would recurse when a
   subclass in the other style calls super(), and always keeping a reference
   would miss a write straight to tp_dict. */

#include "Python.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_object.h"      // _PyObject_GC_TRACK()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_trampoline.h"
#include "pycore_typeobject.h"  // _PyType_GetDict()

#define trampoline_CAST(op) ((_PyTrampolineObject *)(op))

// Indexed by is_async and is_leave.
static const char *const names[2][2] = {
    {"__exit__", "__leave__"},
    {"__aexit__", "__aleave__"},
};

#define NAME(self) (names[(self)->is_async][(self)->is_leave])
#define TARGET(self) (names[(self)->is_async][(self)->calls_leave])

static PyTypeObject *
owner_of(_PyTrampolineObject *self)
{
    return self->owner != NULL ? self->owner : &PyBaseObject_Type;
}

static int
get_counterpart(_PyTrampolineObject *self, PyObject **counterpart)
{
    *counterpart = Py_XNewRef(self->method);
    PyObject *dict = _PyType_GetDict(owner_of(self));
    PyObject *name = (
        self->calls_leave
        ? _PyWith_LeaveName(_PyInterpreterState_GET(), self->is_async)
        : _PyWith_ExitName(self->is_async));
    if (*counterpart != NULL || dict == NULL) {
        return 0;
    }
    if (name == NULL) {     // The interpreter's state is gone.
        return PyDict_GetItemStringRef(dict, TARGET(self), counterpart);
    }
    return PyDict_GetItemRef(dict, name, counterpart);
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
        return PyErr_Format(PyExc_TypeError, "%N does not define %s",
                            owner_of(self), TARGET(self));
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
                        : _PyWith_CallExit(method, manager, self->calls_leave,
                                           args + 1));
    Py_DECREF(method);
    return result;
}

static PyObject *
trampoline_vectorcall(PyObject *op, PyObject *const *args, size_t nargsf,
                      PyObject *kwnames)
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    Py_ssize_t expected = self->is_leave ? 2 : 4;
    if (kwnames != NULL && PyTuple_GET_SIZE(kwnames) != 0) {
        return PyErr_Format(PyExc_TypeError,
                            "%N.%s() takes no keyword arguments",
                            owner_of(self), NAME(self));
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
            PyExc_TypeError, "%N.%s() expected %zd arguments with self, "
            "got %zd", owner_of(self), NAME(self), expected,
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
            && self->is_leave == is_leave && self->calls_leave != is_leave);
}

_PyTrampolineObject *
_PyTrampoline_New(PyTypeObject *owner, int is_async, int is_leave)
{
    _PyCleanupInterpState *state = &_PyInterpreterState_GET()->cleanup;
    if (state->trampoline_type == NULL) {
        PyErr_SetString(PyExc_PythonFinalizationError,
                        "cannot make a trampoline at interpreter shutdown");
        return NULL;
    }
    _PyTrampolineObject *self = PyObject_GC_New(_PyTrampolineObject,
                                                state->trampoline_type);
    if (self == NULL) {
        return NULL;
    }
    self->owner = (PyTypeObject *)Py_XNewRef(owner);
    self->method = self->original = NULL;
    self->vectorcall = trampoline_vectorcall;
    self->is_async = is_async;
    self->is_leave = is_leave;
    self->calls_leave = !is_leave;
    if (owner == NULL || (owner->tp_flags & Py_TPFLAGS_HEAPTYPE)) {
        _PyObject_GC_TRACK(self);
    }
    else if (!(owner->tp_flags & _Py_TPFLAGS_STATIC_BUILTIN)) {
        _Py_atomic_store_int_relaxed(&state->trampolines_escaped, 1);
    }
    return self;
}

static int
trampoline_traverse(PyObject *op, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(op));
    Py_VISIT(trampoline_CAST(op)->owner);
    Py_VISIT(trampoline_CAST(op)->method);
    Py_VISIT(trampoline_CAST(op)->original);
    return 0;
}

// The cycle through the owner is broken by its dictionaries.
static int
trampoline_clear(PyObject *op)
{
    Py_CLEAR(trampoline_CAST(op)->method);
    Py_CLEAR(trampoline_CAST(op)->original);
    return 0;
}

static void
trampoline_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    (void)trampoline_clear(op);
    Py_XDECREF(trampoline_CAST(op)->owner);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyObject *
trampoline_get_name(PyObject *op, void *Py_UNUSED(closure))
{
    return PyUnicode_FromString(NAME(trampoline_CAST(op)));
}

static PyObject *
trampoline_get_qualname(PyObject *op, void *Py_UNUSED(closure))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    PyObject *owner = PyType_GetQualName(owner_of(self));
    if (owner != NULL) {
        Py_SETREF(owner, PyUnicode_FromFormat("%U.%s", owner, NAME(self)));
    }
    return owner;
}

static PyObject *
trampoline_get_doc(PyObject *op, void *Py_UNUSED(closure))
{
    return PyUnicode_FromFormat("Call the %s that this class defines.",
                                TARGET(trampoline_CAST(op)));
}

static PyObject *
trampoline_get_text_signature(PyObject *op, void *Py_UNUSED(closure))
{
    return PyUnicode_FromString(trampoline_CAST(op)->is_leave
                                ? "($self, exc, /)"
                                : "($self, exc_type, exc, traceback, /)");
}

PyObject *
_PyTrampoline_CoroutineMarker(int is_async)
{
    if (!is_async) {
        Py_RETURN_NONE;
    }
    return _PyImport_GetModuleAttrString("inspect", "_is_coroutine_mark");
}

static PyObject *
trampoline_get_coroutine_marker(PyObject *op, void *Py_UNUSED(closure))
{
    return _PyTrampoline_CoroutineMarker(trampoline_CAST(op)->is_async);
}

static PyObject *
trampoline_repr(PyObject *op)
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    return PyUnicode_FromFormat("<trampoline from %s to %s of '%N' objects>",
                                NAME(self), TARGET(self), owner_of(self));
}

// Is `method` a function that pickle can find wherever it finds the owner?
static int
is_named_after_owner(_PyTrampolineObject *self, PyObject *method)
{
    if (method == NULL || !PyFunction_Check(method)) {
        return 0;
    }
    PyObject *name = PyType_GetQualName(self->owner);
    if (name != NULL) {
        Py_SETREF(name, PyUnicode_FromFormat("%U.%s", name, TARGET(self)));
    }
    if (name == NULL) {
        return -1;
    }
    PyObject *actual = ((PyFunctionObject *)method)->func_qualname;
    int result = PyUnicode_Compare(name, actual) == 0;
    Py_DECREF(name);
    return result;
}

// dill pickles a class by value, and fails if something in its dictionary
// refers to it.  So where it can, a trampoline refers to its method instead.
static PyObject *
trampoline_reduce(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    _PyTrampolineObject *self = trampoline_CAST(op);
    PyObject *method;
    if (get_counterpart(self, &method) < 0) {
        return NULL;
    }
    int by_method = self->owner ? is_named_after_owner(self, method) : 1;
    PyObject *result = by_method < 0 ? NULL : Py_BuildValue(
        "N(Os)", _PyImport_GetModuleAttrString("_epilogue", "trampoline"),
        by_method && method ? method : (PyObject *)owner_of(self), NAME(self));
    Py_XDECREF(method);
    return result;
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
    {Py_tp_clear, trampoline_clear},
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
