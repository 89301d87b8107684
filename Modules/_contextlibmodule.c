/* An optional accelerator for contextlib (PEP 399).

   Only the attributes of a @contextmanager's manager are set and deleted here.
   Its __enter__ and __exit__ stay Python frames, because tracebacks and the
   stacklevel of warnings count on them. */

#include "Python.h"
#include "pycore_dict.h"        // _PyObject_StoreInstanceAttribute()
#include "pycore_modsupport.h"  // _PyArg_CheckPositional()
#include "pycore_moduleobject.h"    // _PyModule_GetState()
#include "pycore_object.h"      // _PyObject_InlineValues()
#include "pycore_runtime.h"     // _Py_ID()

// The attributes that _GeneratorContextManagerBase.__init__() sets, in order.
enum { GEN, FUNC, ARGS, KWDS, DOC, ATTRIBUTES };
static const char *const attributes[ATTRIBUTES] = {
    "gen", "func", "args", "kwds", "__doc__"
};

typedef struct {
    PyObject *names[ATTRIBUTES];
    // The last class that was found to be plain, and the __init__ it had.
    unsigned int plain_version;
    const PyObject *plain_init;
} contextlib_state;

static int
is_known_plain(const contextlib_state *state, const PyTypeObject *type)
{
    return (state->plain_version != 0
            && type->tp_version_tag == state->plain_version);
}

// Does calling `type` do no more than run `init`, with plain attributes?
static int
is_plain(contextlib_state *state, PyTypeObject *type, PyObject *init)
{
    if (is_known_plain(state, type) && state->plain_init == init) {
        return 1;
    }
    if (Py_TYPE(type)->tp_call != PyType_Type.tp_call
        || type->tp_new != PyBaseObject_Type.tp_new
        || type->tp_setattro != PyObject_GenericSetAttr
        || !(type->tp_flags & Py_TPFLAGS_INLINE_VALUES)
        || _PyType_Lookup(type, &_Py_ID(__init__)) != init)
    {
        return 0;
    }
    for (int i = 0; i < ATTRIBUTES; i++) {
        PyObject *found = _PyType_LookupRef(type, state->names[i]);
        int intercepts = found != NULL && Py_TYPE(found)->tp_descr_set != NULL;
        Py_XDECREF(found);
        if (intercepts) {
            return 0;
        }
    }
#ifndef Py_GIL_DISABLED
    // Instances share their keys, and a key never moves.  Once the attributes
    // are there in this order, they can be stored by index, like STORE_ATTR.
    PyDictKeysObject *keys = ((PyHeapTypeObject *)type)->ht_cached_keys;
    for (int i = 0; i < ATTRIBUTES; i++) {
        if (_PyDictKeys_StringLookup(keys, state->names[i]) != i) {
            return 1;
        }
    }
    state->plain_version = type->tp_version_tag;
    state->plain_init = init;
#endif
    return 1;
}

// Calling a generator function runs none of its code, so nobody can miss the
// frame of __init__, and a call that fails can be made again.
static int
is_generator_function(PyObject *func)
{
    return (PyFunction_Check(func)
            && (((PyCodeObject *)PyFunction_GET_CODE(func))->co_flags
                & (CO_GENERATOR | CO_ASYNC_GENERATOR)));
}

static PyObject *
build(contextlib_state *state, PyTypeObject *type, PyObject *const *values)
{
    PyObject *manager = type->tp_alloc(type, 0);
    if (manager != NULL && is_known_plain(state, type)) {
        PyDictValues *slots = _PyObject_InlineValues(manager);
        for (int i = 0; i < ATTRIBUTES; i++) {
            slots->values[i] = Py_NewRef(values[i]);
            _PyDictValues_AddToInsertionOrder(slots, i);
        }
        return manager;
    }
    for (int i = 0; manager != NULL && i < ATTRIBUTES; i++) {
        if (_PyObject_StoreInstanceAttribute(manager, state->names[i],
                                             values[i]) < 0)
        {
            Py_CLEAR(manager);
        }
    }
    return manager;
}

PyDoc_STRVAR(new_manager_doc,
"new_manager($module, cls, init, func, args, kwds, /)\n--\n\n"
"Return cls(func, args, kwds), or None if the caller must make that call.\n\n"
"init is the __init__ that this function stands in for.");

static PyObject *
new_manager(PyObject *module, PyObject *const *argv, Py_ssize_t argc)
{
    if (!_PyArg_CheckPositional("new_manager", argc, 5, 5)) {
        return NULL;
    }
    contextlib_state *state = _PyModule_GetState(module);
    PyTypeObject *type = (PyTypeObject *)argv[0];
    PyObject *func = argv[2];
    PyObject *args = argv[3];
    PyObject *kwds = argv[4];
    if (!PyType_Check(type) || !is_plain(state, type, argv[1])
        || !is_generator_function(func)
        || !PyTuple_CheckExact(args) || !PyDict_CheckExact(kwds))
    {
        Py_RETURN_NONE;
    }
    PyObject *generator = PyObject_Call(func, args, kwds);
    if (generator == NULL) {
        if (!PyErr_ExceptionMatches(PyExc_TypeError)) {
            return NULL;
        }
        PyErr_Clear();
        Py_RETURN_NONE;
    }
    PyObject *doc = ((PyFunctionObject *)func)->func_doc;
    if (doc == NULL || Py_IsNone(doc)) {
        doc = _PyType_LookupRef(type, &_Py_ID(__doc__));
    }
    else {
        Py_INCREF(doc);
    }
    PyObject *values[] = {generator, func, args, kwds, doc ? doc : Py_None};
    PyObject *manager = build(state, type, values);
    Py_DECREF(generator);
    Py_XDECREF(doc);
    return manager;
}

PyDoc_STRVAR(forget_call_doc,
"forget_call($module, manager, /)\n--\n\n"
"Delete manager.args, .kwds and .func and return True, or do nothing and\n"
"return False if the caller has to delete them.");

static PyObject *
forget_call(PyObject *module, PyObject *manager)
{
    if (!is_known_plain(_PyModule_GetState(module), Py_TYPE(manager))
        || _PyObject_GetManagedDict(manager) != NULL)
    {
        Py_RETURN_FALSE;
    }
    PyDictValues *slots = _PyObject_InlineValues(manager);
    uint8_t *order = get_insertion_order_array(slots);
    static const uint8_t as_built[] = {GEN, FUNC, ARGS, KWDS, DOC};
    if (!slots->valid || slots->size != ATTRIBUTES
        || memcmp(order, as_built, ATTRIBUTES) != 0)
    {
        Py_RETURN_FALSE;
    }
    PyObject **values = slots->values;
    PyObject *deleted[] = {values[ARGS], values[KWDS], values[FUNC]};
    values[ARGS] = values[KWDS] = values[FUNC] = NULL;
    order[1] = DOC;
    slots->size = 2;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(deleted); i++) {
        Py_DECREF(deleted[i]);
    }
    Py_RETURN_TRUE;
}

static int
contextlib_exec(PyObject *module)
{
    contextlib_state *state = _PyModule_GetState(module);
    for (int i = 0; i < ATTRIBUTES; i++) {
        state->names[i] = PyUnicode_InternFromString(attributes[i]);
        if (state->names[i] == NULL) {
            return -1;
        }
    }
    return 0;
}

static void
contextlib_free(void *module)
{
    contextlib_state *state = _PyModule_GetState(module);
    for (int i = 0; i < ATTRIBUTES; i++) {
        Py_CLEAR(state->names[i]);
    }
}

static PyMethodDef contextlib_methods[] = {
    {"forget_call", forget_call, METH_O, forget_call_doc},
    {"new_manager", _PyCFunction_CAST(new_manager), METH_FASTCALL,
     new_manager_doc},
    {NULL}
};

static PyModuleDef_Slot contextlib_slots[] = {
    {Py_mod_exec, contextlib_exec},
    {Py_mod_multiple_interpreters, Py_MOD_PER_INTERPRETER_GIL_SUPPORTED},
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
    {0, NULL}
};

static struct PyModuleDef contextlib_module = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_contextlib",
    .m_doc = "C accelerator for contextlib.",
    .m_size = sizeof(contextlib_state),
    .m_methods = contextlib_methods,
    .m_slots = contextlib_slots,
    .m_free = contextlib_free,
};

PyMODINIT_FUNC
PyInit__contextlib(void)
{
    return PyModuleDef_Init(&contextlib_module);
}
