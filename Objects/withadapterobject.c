/* The __enter__ and __exit__ of a class that has __with__; see
   pycore_with_generator.h.

   There are four adapters, which all such classes share.  Between the two
   calls, a direct caller's entry is kept by withopenentries.c.  An exit stack
   instead has an entry of its own in the place of __exit__. */

#include "Python.h"
#include "pycore_critical_section.h"
#include "pycore_dict.h"        // _PyDict_SetItem_LockHeld()
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_pystate.h"     // _PyThreadState_GET()
#include "pycore_roles.h"
#include "pycore_trampoline.h"
#include "pycore_typeobject.h"  // _PyType_GetDict()
#include "pycore_with_generator.h"

typedef struct {
    PyObject_HEAD
    int is_async;
    int is_exit;
} adapter;

static PyObject *
name_of(int is_async, int is_exit)
{
    return is_exit ? _PyWith_ExitName(is_async) : _PyWith_EnterName(is_async);
}


/* Which classes have them */

// This runs no Python code, so it sees only a function's own flag.
static int
is_real(PyInterpreterState *interp, PyObject *exit)
{
    if (exit == NULL || _PyWithAdapter_Check(interp, exit)
        || _PyTrampoline_Check(exit))
    {
        return 0;
    }
    PyObject *attributes = (PyFunction_Check(exit)
                            ? ((PyFunctionObject *)exit)->func_dict : NULL);
    return (attributes == NULL
            || PyDict_GetItem(attributes, &_Py_ID(__isabstractmethod__))
               != Py_True);
}

// Does a class in `mro`, from the index `start` on, have a real exit?
static int
has_real_exit(PyObject *mro, Py_ssize_t start, int is_async)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    for (Py_ssize_t i = start; i < PyTuple_GET_SIZE(mro); i++) {
        PyObject *dict =
            _PyType_GetDict((PyTypeObject *)PyTuple_GET_ITEM(mro, i));
        if (is_real(interp, PyDict_GetItem(dict, _PyWith_ExitName(is_async)))
            || is_real(interp, PyDict_GetItem(
                   dict, _PyWith_LeaveName(interp, is_async))))
        {
            return 1;
        }
    }
    return 0;
}

static int
is_generator_function(PyObject *op, int is_async)
{
    return (op != NULL && PyFunction_Check(op)
            && ((PyCodeObject *)PyFunction_GET_CODE(op))->co_flags
               & (is_async ? CO_ASYNC_GENERATOR : CO_GENERATOR));
}

static PyObject *
generator_method(PyTypeObject *type, int is_async)
{
    PyObject *name = _PyInterpreterState_GET()->cleanup.with_names[is_async];
    PyObject *method = name == NULL ? NULL : _PyType_LookupRef(type, name);
    if (!is_generator_function(method, is_async)) {
        Py_CLEAR(method);
    }
    return method;
}

// Does the class of `mro` inherit an __enter__ that overrides an adapter?
static int
inherits_override(PyObject *mro, int is_async)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    PyTypeObject *first = NULL;
    for (Py_ssize_t i = 1; i < PyTuple_GET_SIZE(mro); i++) {
        PyTypeObject *base = (PyTypeObject *)PyTuple_GET_ITEM(mro, i);
        PyObject *enter = PyDict_GetItem(_PyType_GetDict(base),
                                         _PyWith_EnterName(is_async));
        if (_PyWithAdapter_Check(interp, enter)) {
            return first != NULL && PyType_IsSubtype(first, base);
        }
        first = first == NULL && enter != NULL ? base : first;
    }
    return 0;
}

static int
has_own_enter(PyTypeObject *type, int is_async)
{
    PyObject *enter = _PyType_LookupRef(type, _PyWith_EnterName(is_async));
    int result = (enter != NULL
                  && !_PyWithAdapter_Check(_PyInterpreterState_GET(), enter));
    Py_XDECREF(enter);
    return result;
}

PyObject *
_PyWithAdapter_FindMethod(PyTypeObject *type, int is_async)
{
    PyObject *method = generator_method(type, is_async);
    PyObject *mro = method == NULL ? NULL : _PyType_GetMRO(type);
    if (mro == NULL || has_real_exit(mro, 0, is_async)
        || has_own_enter(type, is_async))
    {
        Py_CLEAR(method);
    }
    Py_XDECREF(mro);
    return method;
}

PyObject *
_PyWithAdapter_FindExit(PyTypeObject *type, PyObject *mro, int is_async)
{
    PyObject *exit = _PyType_LookupRef(type, _PyWith_ExitName(is_async));
    if (!_PyWithAdapter_Check(_PyInterpreterState_GET(), exit)
        || has_real_exit(mro, 0, is_async))
    {
        Py_CLEAR(exit);
    }
    return exit;
}

// Give `type` the adapters that its own __with__ calls for, or take them away.
// Its dictionary is locked.  Return whether the exit has changed, or -1.
static int
set_adapters(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
    PyDictObject *dict = (PyDictObject *)_PyType_GetDict(type);
    PyObject *found;
    if (_PyDict_GetItemRef_Unicode_LockHeld(
            dict, interp->cleanup.with_names[is_async], &found) < 0)
    {
        return -1;
    }
    int counts = (is_generator_function(found, is_async)
                  && type->tp_mro != NULL
                  && !has_real_exit(type->tp_mro, 0, is_async));
    Py_XDECREF(found);
    int has_changed = 0;
    for (int is_exit = 0; is_exit < 2; is_exit++) {
        PyObject *name = name_of(is_async, is_exit);
        PyObject *own = interp->cleanup.adapters[is_async][is_exit];
        int is_wanted = (
            counts && (is_exit || !inherits_override(type->tp_mro, is_async)));
        int result = _PyDict_GetItemRef_Unicode_LockHeld(dict, name, &found);
        Py_XDECREF(found);
        has_changed = result >= 0 && found == (is_wanted ? NULL : own);
        if (has_changed) {
            result = _PyDict_SetItem_LockHeld(dict, name,
                                              is_wanted ? own : NULL);
        }
        if (result < 0) {
            return -1;
        }
    }
    return has_changed;
}

static int
has_adapters(const PyInterpreterState *interp)
{
    return interp->cleanup.adapters[1][1] != NULL;
}

int
_PyWithAdapter_AddToType(PyTypeObject *type)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (!(type->tp_flags & Py_TPFLAGS_HEAPTYPE) || !has_adapters(interp)) {
        return 0;
    }
    int result = 0;
    Py_BEGIN_CRITICAL_SECTION(type->tp_dict);
    for (int is_async = 0; is_async < 2 && result == 0; is_async++) {
        if (!_PyWith_Lacks((PyDictObject *)type->tp_dict,
                           interp->cleanup.with_names[is_async]))
        {
            result = set_adapters(interp, type, is_async) < 0 ? -1 : 0;
        }
    }
    Py_END_CRITICAL_SECTION();
    return result;
}

int
_PyWithAdapter_Update(PyTypeObject *type, PyObject *name)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    int is_async = name == interp->cleanup.with_names[1];
    if (name != interp->cleanup.with_names[is_async] || !has_adapters(interp)) {
        return 0;
    }
    PyObject *garbage = NULL;   // The class still has all but our own objects.
    int result = set_adapters(interp, type, is_async);
    if (result > 0) {
        result = _PyTrampoline_Update(type, _PyWith_ExitName(is_async),
                                      &garbage);
    }
    Py_XDECREF(garbage);
    return result;
}


/* The calls */

// Return the entry that the calling exit stack has loaded as the exit, or
// NULL.
static _PyWithEntryObject *
callers_entry(PyThreadState *tstate)
{
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    if (frame == NULL || !(_PyRoles_Of(frame) & _PyRole_ENTERS_FOR_CALLER)) {
        return NULL;
    }
    for (int i = 0; i < _PyFrame_GetCode(frame)->co_nlocals; i++) {
        _PyWithEntryObject *entry = (_PyWithEntryObject *)frame->localsplus[i];
        if (_PyWithEntry_Check(tstate->interp, (PyObject *)entry)
            && entry->generator == NULL)
        {
            return (_PyWithEntryObject *)Py_NewRef(entry);
        }
    }
    return NULL;
}

static PyObject *
enter(PyThreadState *tstate, PyObject *caller, PyObject *manager, int is_async)
{
    PyObject *method = generator_method(Py_TYPE(manager), is_async);
    if (method == NULL) {
        return PyErr_Format(PyExc_TypeError, "%T has no generator method %U",
                            manager,
                            tstate->interp->cleanup.with_names[is_async]);
    }
    _PyWithEntryObject *entry = callers_entry(tstate);
    if (entry == NULL && (entry = _PyWithEntry_New(is_async)) != NULL) {
        entry->opener = Py_NewRef(caller);
    }
    PyObject *result =
        entry ? _PyWithEntry_Enter(entry, method, manager) : NULL;
    Py_XDECREF(entry);
    Py_DECREF(method);
    return result;
}

static PyObject *
leave(PyObject *caller, PyObject *args, int is_async)
{
    PyObject *entry = _PyWithOpen_Pop(caller);
    if (entry == NULL && !PyErr_Occurred()) {
        PyObject *manager = PyTuple_GET_ITEM(args, 0);
        if (!has_own_enter(Py_TYPE(manager), is_async)) {
            return PyErr_Format(PyExc_RuntimeError,
                                "this %T has not been entered", manager);
        }
        return _PyWithEntry_Nothing(is_async);  // That may be a mock.
    }
    if (entry != NULL) {
        Py_SETREF(entry, PyObject_Call(entry, args, NULL));
    }
    return entry;
}


/* The objects */

static PyObject *
adapter_call(PyObject *op, PyObject *args, PyObject *kwargs)
{
    const adapter *self = (adapter *)op;
    PyThreadState *tstate = _PyThreadState_GET();
    if (PyTuple_GET_SIZE(args) != (self->is_exit ? 4 : 1)
        || (kwargs != NULL && PyDict_GET_SIZE(kwargs) > 0))
    {
        return PyErr_Format(PyExc_TypeError, "%U() takes %s",
                            name_of(self->is_async, self->is_exit),
                            self->is_exit ? "(self, type, value, traceback)"
                                          : "only self");
    }
    if (!has_adapters(tstate->interp)) {
        PyErr_SetString(PyExc_PythonFinalizationError,
                        "the interpreter has been finalized");
        return NULL;
    }
    PyObject *manager = PyTuple_GET_ITEM(args, 0);
    PyObject *caller = _PyWithOpen_Identify(manager, self->is_async);
    if (caller == NULL) {
        return NULL;
    }
    PyObject *result = (self->is_exit
                        ? leave(caller, args, self->is_async)
                        : enter(tstate, caller, manager, self->is_async));
    Py_DECREF(caller);
    return result;
}

// In "class C(HasWith, HasExit)" the real methods are used, as on stock.
// Return the class after which they are to be looked for, or NULL.
static PyObject *
class_to_pass_over(const adapter *self, PyTypeObject *type)
{
    PyObject *name = name_of(self->is_async, self->is_exit);
    PyObject *mro = _PyType_GetMRO(type);
    PyObject *found = NULL;
    for (Py_ssize_t i = 0; mro != NULL && i < PyTuple_GET_SIZE(mro); i++) {
        PyObject *base = PyTuple_GET_ITEM(mro, i);
        if (PyDict_GetItem(_PyType_GetDict((PyTypeObject *)base), name)
            == (PyObject *)self && has_real_exit(mro, i + 1, self->is_async))
        {
            Py_XSETREF(found, Py_NewRef(base));
        }
    }
    Py_XDECREF(mro);
    return found;
}

static PyObject *
adapter_get(PyObject *op, PyObject *instance, PyObject *type)
{
    const adapter *self = (adapter *)op;
    type = instance != NULL ? (PyObject *)Py_TYPE(instance) : type;
    PyObject *base = (type != NULL && PyType_Check(type)
                      ? class_to_pass_over(self, (PyTypeObject *)type) : NULL);
    if (base == NULL) {
        return instance == NULL ? Py_NewRef(op) : PyMethod_New(op, instance);
    }
    Py_SETREF(base, PyObject_CallFunctionObjArgs(
        (PyObject *)&PySuper_Type, base, instance ? instance : type, NULL));
    if (base != NULL) {
        Py_SETREF(base, PyObject_GetAttr(
            base, name_of(self->is_async, self->is_exit)));
    }
    return base;
}

static PyObject *
adapter_name(PyObject *op, void *Py_UNUSED(closure))
{
    return name_of(((adapter *)op)->is_async, ((adapter *)op)->is_exit);
}

static PyObject *
adapter_repr(PyObject *op)
{
    return PyUnicode_FromFormat("<adapter from %U to __%swith__>",
                                adapter_name(op, NULL),
                                ((adapter *)op)->is_async ? "a" : "");
}

static PyObject *
adapter_reduce(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    return Py_BuildValue(
        "N(ii)", _PyImport_GetModuleAttrString("_epilogue", "with_adapter"),
        ((adapter *)op)->is_async, ((adapter *)op)->is_exit);
}

static PyObject *
adapter_signature(PyObject *op, void *Py_UNUSED(closure))
{
    return PyUnicode_FromString(((adapter *)op)->is_exit
                                ? "($self, exc_type, exc, traceback, /)"
                                : "($self, /)");
}

static PyObject *
adapter_coroutine_marker(PyObject *op, void *Py_UNUSED(closure))
{
    return _PyTrampoline_CoroutineMarker(((adapter *)op)->is_async);
}

static PyGetSetDef adapter_getset[] = {
    {"__name__", adapter_name},
    {"__qualname__", adapter_name},
    {"__text_signature__", adapter_signature},
    {"_is_coroutine_marker", adapter_coroutine_marker},
    {NULL}
};

static PyMethodDef adapter_methods[] = {
    {"__reduce__", adapter_reduce, METH_NOARGS},
    {NULL}
};

PyType_Spec _PyWithAdapter_Spec = {
    .name = "builtins.with_adapter",
    .basicsize = sizeof(adapter),
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE
              | Py_TPFLAGS_DISALLOW_INSTANTIATION),
    .slots = (PyType_Slot[]){
        {Py_tp_call, adapter_call},
        {Py_tp_descr_get, adapter_get},
        {Py_tp_getset, adapter_getset},
        {Py_tp_methods, adapter_methods},
        {Py_tp_repr, adapter_repr},
        {0, NULL}
    },
};

int
_PyWithAdapter_Init(PyInterpreterState *interp)
{
    for (int i = 0; i < 4; i++) {
        adapter *made = PyObject_New(adapter, interp->cleanup.adapter_type);
        if (made == NULL) {
            return -1;
        }
        made->is_async = i / 2;
        made->is_exit = i % 2;
        interp->cleanup.adapters[i / 2][i % 2] = (PyObject *)made;
    }
    return 0;
}
