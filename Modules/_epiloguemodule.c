/* What the standard library needs from the interpreter to take part in exit
   forms and safe interrupts.  It is built in, so any module can import it. */

#include "Python.h"
#include "pycore_interrupt.h"
#include "pycore_modsupport.h"  // _PyArg_CheckPositional()
#include "pycore_pystate.h"     // _PyThreadState_GET()
#include "pycore_with.h"


/* Calling an exit by hand */

// Would "with" call the exit of `manager` with other than three arguments?
static int
needs_adapter(PyObject *manager, int is_async)
{
    PyTypeObject *type = Py_TYPE(manager);
    PyInterpreterState *interp = _PyInterpreterState_GET();
    const _PyWithCacheEntry *cached =
        _PyWith_Cached(interp, manager, is_async);
    if (cached != NULL) {
        return cached->is_leave || !is_legacy___exit__(cached->exit, manager);
    }
    if (_PyWith_FillCache(interp, type, is_async) < 0) {
        return -1;
    }
    PyObject *exit;
    int is_leave;
    int found = _PyWith_FindExit(type, is_async, &exit, &is_leave);
    if (found <= 0) {
        return found;
    }
    Py_SETREF(exit, _PyWith_Bind(exit, manager));
    if (exit == NULL) {
        return -1;
    }
    int result = is_leave || !is_legacy___exit__(exit, NULL);
    Py_DECREF(exit);
    return result;
}

// `bound` is a bound exit, and args[0] is its manager again.
static PyObject *
call_without_manager(PyObject *bound, PyObject *const *args, Py_ssize_t nargs)
{
    if (!_PyArg_CheckPositional("exit", nargs, 4, 4)) {
        return NULL;
    }
    return PyObject_Vectorcall(bound, args + 1, 3, NULL);
}

static PyMethodDef adapter_def = {
    "exit", _PyCFunction_CAST(call_without_manager), METH_FASTCALL
};

// Get the exit from `source`, which is `manager` or its type.
static PyObject *
get_exit(PyObject *source, PyObject *manager, int is_async)
{
    int adapt = needs_adapter(manager, is_async);
    if (adapt < 0) {
        return NULL;
    }
    PyObject *exit = adapt ? _PyWith_BindExit(manager, is_async) : NULL;
    if (exit != NULL) {
        if (source != manager) {
            Py_SETREF(exit, PyCFunction_New(&adapter_def, exit));
        }
        return exit;
    }
    if (PyErr_Occurred()) {
        return NULL;
    }
    exit = PyObject_GetAttr(source, _PyWith_ExitName(is_async));
    if (exit == Py_None) {
        return PyErr_Format(PyExc_AttributeError, "%T has disabled %U",
                            manager, _PyWith_ExitName(is_async));
    }
    return exit;
}

PyDoc_STRVAR(exit_function_doc,
"exit_function($module, manager, /)\n--\n\n"
"Return type(manager).__exit__, adapted to take the three arguments.");

static PyObject *
exit_function(PyObject *Py_UNUSED(module), PyObject *manager)
{
    return get_exit((PyObject *)Py_TYPE(manager), manager, 0);
}

PyDoc_STRVAR(aexit_function_doc,
"aexit_function($module, manager, /)\n--\n\n"
"Return type(manager).__aexit__, adapted to take the three arguments.");

static PyObject *
aexit_function(PyObject *Py_UNUSED(module), PyObject *manager)
{
    return get_exit((PyObject *)Py_TYPE(manager), manager, 1);
}

PyDoc_STRVAR(exit_method_doc,
"exit_method($module, manager, /)\n--\n\n"
"Return manager.__exit__, adapted to take the three arguments.");

static PyObject *
exit_method(PyObject *Py_UNUSED(module), PyObject *manager)
{
    return get_exit(manager, manager, 0);
}

PyDoc_STRVAR(aexit_method_doc,
"aexit_method($module, manager, /)\n--\n\n"
"Return manager.__aexit__, adapted to take the three arguments.");

static PyObject *
aexit_method(PyObject *Py_UNUSED(module), PyObject *manager)
{
    return get_exit(manager, manager, 1);
}


/* Trampolines */

PyDoc_STRVAR(is_trampoline_doc,
"is_trampoline($module, object, /)\n--\n\n"
"Return True if object is a trampoline between __exit__ and __leave__.");

static PyObject *
is_trampoline(PyObject *Py_UNUSED(module), PyObject *object)
{
    return PyBool_FromLong(_PyTrampoline_Check(object));
}

// Pickles name this function, so its name and arguments must not change.
PyDoc_STRVAR(trampoline_doc,
"trampoline($module, owner, name, /)\n--\n\n"
"Return the trampoline that the class owner has, or would have, as name.");

static PyObject *
trampoline(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyTypeObject *owner;
    PyObject *name;
    if (!PyArg_ParseTuple(args, "O!U:trampoline", &PyType_Type, &owner,
                          &name))
    {
        return NULL;
    }
    PyInterpreterState *interp = _PyInterpreterState_GET();
    for (int is_async = 0; is_async < 2; is_async++) {
        int is_leave = !PyUnicode_Compare(name,
                                          _PyWith_LeaveName(interp, is_async));
        if (!is_leave && PyUnicode_Compare(name, _PyWith_ExitName(is_async))) {
            continue;
        }
        PyObject *existing;
        if (PyDict_GetItemRef(_PyType_GetDict(owner), name, &existing) < 0) {
            return NULL;
        }
        if (_PyTrampoline_IsOwn(existing, owner, is_async, is_leave)) {
            return existing;
        }
        Py_XDECREF(existing);
        return _PyTrampoline_New(owner, is_async, is_leave);
    }
    return PyErr_Format(PyExc_ValueError, "no trampoline is named %R", name);
}


/* Safe interrupts */

static PyObject *
give_role(PyObject *function, _PyInterruptRole role)
{
    if (!PyFunction_Check(function)) {
        return PyErr_Format(PyExc_TypeError, "expected a function, not %T",
                            function);
    }
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(function);
    return _PyInterrupt_SetRole(code, role) < 0 ? NULL : Py_NewRef(function);
}

PyDoc_STRVAR(acquires_doc,
"acquires($module, function, /)\n--\n\n"
"Make function hold interrupts as the setup of a 'with' does, and return it.");

static PyObject *
acquires(PyObject *Py_UNUSED(module), PyObject *function)
{
    return give_role(function, _PyInterrupt_ACQUIRES);
}

PyDoc_STRVAR(releases_doc,
"releases($module, function, /)\n--\n\n"
"Make function hold interrupts as a 'finally' does, and return it.");

static PyObject *
releases(PyObject *Py_UNUSED(module), PyObject *function)
{
    return give_role(function, _PyInterrupt_RELEASES);
}

PyDoc_STRVAR(waits_doc,
"waits($module, function, /)\n--\n\n"
"Make function interruptible once it waits for a lock or a thread, even if\n"
"cleanup called it, and return it.");

static PyObject *
waits(PyObject *Py_UNUSED(module), PyObject *function)
{
    return give_role(function, _PyInterrupt_WAITS);
}

PyDoc_STRVAR(force_interrupt_doc,
"force_interrupt($module, /)\n--\n\n"
"Let what the calling signal handler is about to raise get through.");

static PyObject *
force_interrupt(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    _PyInterrupt_Force(_PyThreadState_GET());
    Py_RETURN_NONE;
}

PyDoc_STRVAR(get_grace_doc,
"get_grace($module, /)\n--\n\n"
"Return the longest time, in seconds, for which an interrupt is held.");

static PyObject *
get_grace(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyFloat_FromDouble(_PyInterpreterState_GET()->cleanup.grace);
}

PyDoc_STRVAR(chain_frames_doc,
"chain_frames($module, generator, /)\n--\n\n"
"Return the frames of generator and all it delegates to, outermost first.");

static PyObject *
chain_frames(PyObject *Py_UNUSED(module), PyObject *generator)
{
    return _PyCleanup_ChainFrames(generator);
}

PyDoc_STRVAR(chain_depth_doc,
"chain_depth($module, coroutine, /)\n--\n\n"
"Return (depth, floor) for coroutine and all that it awaits.\n\n"
"depth counts the things that hold cancellation.  floor counts those of them\n"
"that lie outside the innermost interruptible() block.");

static PyObject *
chain_depth(PyObject *Py_UNUSED(module), PyObject *coroutine)
{
    _PyFrameHolds holds = _PyCleanup_ChainHolds(_PyThreadState_GET(),
                                                coroutine);
    return Py_BuildValue("ii", holds.depth, holds.floor);
}


static PyMethodDef epilogue_methods[] = {
    {"acquires", acquires, METH_O, acquires_doc},
    {"aexit_function", aexit_function, METH_O, aexit_function_doc},
    {"aexit_method", aexit_method, METH_O, aexit_method_doc},
    {"chain_depth", chain_depth, METH_O, chain_depth_doc},
    {"chain_frames", chain_frames, METH_O, chain_frames_doc},
    {"exit_function", exit_function, METH_O, exit_function_doc},
    {"exit_method", exit_method, METH_O, exit_method_doc},
    {"force_interrupt", force_interrupt, METH_NOARGS, force_interrupt_doc},
    {"get_grace", get_grace, METH_NOARGS, get_grace_doc},
    {"is_trampoline", is_trampoline, METH_O, is_trampoline_doc},
    {"releases", releases, METH_O, releases_doc},
    {"trampoline", trampoline, METH_VARARGS, trampoline_doc},
    {"waits", waits, METH_O, waits_doc},
    {NULL}
};

static int
epilogue_exec(PyObject *module)
{
    PyType_Spec *specs[] = {&_PyUninterruptible_Spec, &_PyInterruptible_Spec};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(specs); i++) {
        const char *name = strrchr(specs[i]->name, '.') + 1;
        if (PyModule_Add(module, name, PyType_FromSpec(specs[i])) < 0) {
            return -1;
        }
    }
    return 0;
}

static PyModuleDef_Slot epilogue_slots[] = {
    {Py_mod_exec, epilogue_exec},
    {Py_mod_multiple_interpreters, Py_MOD_PER_INTERPRETER_GIL_SUPPORTED},
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
    {0, NULL}
};

static struct PyModuleDef epilogue_module = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_epilogue",
    .m_doc = "The interpreter's support for cleanup in the standard library.",
    .m_methods = epilogue_methods,
    .m_slots = epilogue_slots,
};

PyMODINIT_FUNC
PyInit__epilogue(void)
{
    return PyModuleDef_Init(&epilogue_module);
}
