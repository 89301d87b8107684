/* The __enter__ and __exit__ of a class that has __with__; see
   pycore_with_generator.h.

   There are four adapters, which all such classes share.  A direct caller's
   entry has nowhere to live between the two calls, so it is kept in
   `open_entries`: lists of entries, by (manager, is_async, thread, context).
   An exit stack instead has an entry of its own in the place of __exit__. */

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

PyObject *
_PyWithAdapter_FindMethod(PyTypeObject *type, int is_async)
{
    PyObject *method = generator_method(type, is_async);
    PyObject *mro = method == NULL ? NULL : _PyType_GetMRO(type);
    if (mro == NULL || has_real_exit(mro, 0, is_async)) {
        Py_CLEAR(method);
    }
    Py_XDECREF(mro);
    return method;
}

// The type's dictionary is locked.
static int
add_adapters(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
    PyDictObject *dict = (PyDictObject *)_PyType_GetDict(type);
    PyObject *with_name = interp->cleanup.with_names[is_async];
    if (_PyWith_Lacks(dict, with_name)) {
        return 0;
    }
    PyObject *found;
    if (_PyDict_GetItemRef_Unicode_LockHeld(dict, with_name, &found) <= 0) {
        return PyErr_Occurred() ? -1 : 0;
    }
    int counts = (is_generator_function(found, is_async)
                  && type->tp_mro != NULL
                  && !has_real_exit(type->tp_mro, 0, is_async));
    Py_DECREF(found);
    for (int is_exit = 0; counts && is_exit < 2; is_exit++) {
        PyObject *name = name_of(is_async, is_exit);
        int result = _PyDict_GetItemRef_Unicode_LockHeld(dict, name, &found);
        Py_XDECREF(found);
        if (result == 0) {
            result = _PyDict_SetItem_LockHeld(
                dict, name, interp->cleanup.adapters[is_async][is_exit]);
        }
        if (result < 0) {
            return -1;
        }
    }
    return 0;
}

int
_PyWithAdapter_AddToType(PyTypeObject *type)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (!(type->tp_flags & Py_TPFLAGS_HEAPTYPE)
        || interp->cleanup.open_entries == NULL)
    {
        return 0;
    }
    int result;
    Py_BEGIN_CRITICAL_SECTION(type->tp_dict);
    result = add_adapters(interp, type, 0) < 0 ? -1
                                               : add_adapters(interp, type, 1);
    Py_END_CRITICAL_SECTION();
    return result;
}

int
_PyWithAdapter_Update(PyTypeObject *type, PyObject *name)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    for (int is_async = 0; is_async < 2; is_async++) {
        if (name == interp->cleanup.with_names[is_async]
            && interp->cleanup.open_entries != NULL)
        {
            return add_adapters(interp, type, is_async);
        }
    }
    return 0;
}


/* Pairing the calls */

enum { MANAGER, IS_ASYNC, THREAD, CONTEXT };

// A task is known by its context.  The generator keeps the manager alive.
static PyObject *
key_for(PyThreadState *tstate, PyObject *manager, int is_async)
{
    if (tstate->context == NULL) {
        Py_XDECREF(PyContext_CopyCurrent());    // This gives the thread one.
    }
    return PyErr_Occurred() ? NULL : Py_BuildValue(
        "NikN", PyLong_FromVoidPtr(manager), is_async, tstate->thread_id,
        PyLong_FromVoidPtr(tstate->context));
}

static int
push_entry(PyObject *all, PyObject *key, PyObject *entry)
{
    PyObject *empty = PyList_New(0);
    PyObject *entries = NULL;
    int result = -1;
    if (empty && PyDict_SetDefaultRef(all, key, empty, &entries) >= 0) {
        result = PyList_Append(entries, entry);
    }
    Py_XDECREF(empty);
    Py_XDECREF(entries);
    return result;
}

// Return how many of two keys' leading items are equal.
static int
likeness(PyObject *a, PyObject *b)
{
    int i = 0;
    while (i <= CONTEXT && PyObject_RichCompareBool(
               PyTuple_GET_ITEM(a, i), PyTuple_GET_ITEM(b, i), Py_EQ) > 0)
    {
        i++;
    }
    return i;
}

// Take the last entry of this task, or else of this thread or of any.  Return
// NULL, perhaps without an exception, if there is none.
static PyObject *
pop_entry(PyObject *all, PyObject *key)
{
    PyObject *entries = PyDict_GetItemWithError(all, key);
    if (entries == NULL) {
        PyObject *own = key, *other, *list;
        int best = THREAD;
        for (Py_ssize_t i = 0; PyDict_Next(all, &i, &other, &list);) {
            if (likeness(own, other) >= best) {
                best = likeness(own, other);
                key = other;
                entries = list;
            }
        }
    }
    if (entries == NULL) {
        return NULL;
    }
    Py_ssize_t last = PyList_GET_SIZE(entries) - 1;
    PyObject *entry = Py_NewRef(PyList_GET_ITEM(entries, last));
    if (last ? PySequence_DelItem(entries, last) : PyDict_DelItem(all, key)) {
        Py_CLEAR(entry);
    }
    return entry;
}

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
enter(PyThreadState *tstate, PyObject *key, PyObject *manager, int is_async)
{
    PyObject *method = generator_method(Py_TYPE(manager), is_async);
    if (method == NULL) {
        return PyErr_Format(PyExc_TypeError, "%T has no generator method %U",
                            manager,
                            tstate->interp->cleanup.with_names[is_async]);
    }
    _PyWithEntryObject *entry = callers_entry(tstate);
    int is_kept = entry == NULL;
    if (is_kept) {
        entry = _PyWithEntry_New(is_async);
    }
    PyObject *result =
        entry ? _PyWithEntry_Enter(entry, method, manager) : NULL;
    if (result != NULL && is_kept && push_entry(
            tstate->interp->cleanup.open_entries, key, (PyObject *)entry) < 0)
    {
        Py_CLEAR(result);
    }
    Py_XDECREF(entry);
    Py_DECREF(method);
    return result;
}

static int
is_finished(PyObject *entry)
{
    PyGenObject *generator =
        (PyGenObject *)((_PyWithEntryObject *)entry)->generator;
    return FRAME_STATE_FINISHED(generator->gi_frame_state);
}

static PyObject *
leave(PyThreadState *tstate, PyObject *key, PyObject *args)
{
    PyObject *all = tstate->interp->cleanup.open_entries;
    PyObject *entry = NULL;
    do {    // An __aenter__ that fails leaves its entry behind.
        Py_XDECREF(entry);
        Py_BEGIN_CRITICAL_SECTION(all);
        entry = pop_entry(all, key);
        Py_END_CRITICAL_SECTION();
    } while (entry != NULL && is_finished(entry));
    if (entry == NULL) {
        return PyErr_Occurred() ? NULL : PyErr_Format(
            PyExc_RuntimeError, "this %T has not been entered",
            PyTuple_GET_ITEM(args, 0));
    }
    Py_SETREF(entry, PyObject_Call(entry, args, NULL));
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
    if (tstate->interp->cleanup.open_entries == NULL) {
        PyErr_SetString(PyExc_PythonFinalizationError,
                        "the interpreter has been finalized");
        return NULL;
    }
    PyObject *manager = PyTuple_GET_ITEM(args, 0);
    PyObject *key = key_for(tstate, manager, self->is_async);
    if (key != NULL) {
        Py_SETREF(key, self->is_exit
                       ? leave(tstate, key, args)
                       : enter(tstate, key, manager, self->is_async));
    }
    return key;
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

static PyGetSetDef adapter_getset[] = {
    {"__name__", adapter_name},
    {"__qualname__", adapter_name},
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
    interp->cleanup.open_entries = PyDict_New();
    return interp->cleanup.open_entries == NULL ? -1 : 0;
}
