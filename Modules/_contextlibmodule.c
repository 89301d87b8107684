/* An optional accelerator for contextlib (PEP 399).

   Only the construction of a @contextmanager's manager is done here.  Its
   __enter__ and __exit__ stay Python frames, because tracebacks and the
   stacklevel of warnings count on them. */

#include "Python.h"
#include "pycore_dict.h"        // _PyObject_StoreInstanceAttribute()
#include "pycore_modsupport.h"  // _PyArg_CheckPositional()
#include "pycore_runtime.h"     // _Py_ID()

// The attributes that _GeneratorContextManagerBase.__init__() sets, in order.
static const char *const attributes[] = {
    "gen", "func", "args", "kwds", "__doc__"
};
#define ATTRIBUTES 5

typedef struct {
    PyObject *names[ATTRIBUTES];
    // The last class that was found to be plain, and the __init__ it had.
    unsigned int plain_version;
    const PyObject *plain_init;
} contextlib_state;

// Does calling `type` do no more than run `init`, with plain attributes?
static int
is_plain(contextlib_state *state, PyTypeObject *type, PyObject *init)
{
#ifndef Py_GIL_DISABLED
    if (type->tp_version_tag == state->plain_version
        && state->plain_version != 0 && state->plain_init == init)
    {
        return 1;
    }
#endif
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
"Return cls(func, args, kwds), or None if the caller has to make that call.\n\n"
"init is the __init__ that this function stands in for.");

static PyObject *
new_manager(PyObject *module, PyObject *const *argv, Py_ssize_t argc)
{
    if (!_PyArg_CheckPositional("new_manager", argc, 5, 5)) {
        return NULL;
    }
    contextlib_state *state = PyModule_GetState(module);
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

static int
contextlib_exec(PyObject *module)
{
    contextlib_state *state = PyModule_GetState(module);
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
    contextlib_state *state = PyModule_GetState(module);
    for (int i = 0; i < ATTRIBUTES; i++) {
        Py_CLEAR(state->names[i]);
    }
}

static PyMethodDef contextlib_methods[] = {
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
