/* What the standard library needs from the interpreter to take part in exit
   forms and safe interrupts.  It is built in, so any module can import it. */

#include "Python.h"
#include "pycore_cancel.h"
#include "pycore_graceful.h"
#include "pycore_interrupt.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()
#include "pycore_roles.h"
#include "pycore_trampoline.h"


/* Trampolines */

PyDoc_STRVAR(is_trampoline_doc,
"is_trampoline($module, object, /)\n--\n\n"
"Return True if object is a trampoline between __exit__ and __leave__.");

static PyObject *
is_trampoline(PyObject *Py_UNUSED(module), PyObject *object)
{
    return PyBool_FromLong(_PyTrampoline_Check(object));
}

// Return the class that `function` is named after, if that still has it as
// `name`.  If not, return NULL without an exception.
static PyObject *
class_that_defines(PyFunctionObject *function, PyObject *name)
{
    PyObject *dot = PyUnicode_FromString(".");
    PyObject *path = dot ? PyUnicode_Split(function->func_qualname, dot, -1)
                         : NULL;
    PyObject *owner = NULL;
    PyObject *namespace = path == NULL ? NULL : function->func_globals;
    for (Py_ssize_t i = 0; namespace && i < PyList_GET_SIZE(path) - 1; i++) {
        owner = PyDict_GetItemWithError(namespace, PyList_GET_ITEM(path, i));
        namespace = (owner != NULL && PyType_Check(owner)
                     ? _PyType_GetDict((PyTypeObject *)owner) : NULL);
    }
    int found = (namespace != NULL && owner != NULL
                 && PyDict_GetItemWithError(namespace, name)
                    == (PyObject *)function);
    Py_XDECREF(dot);
    Py_XDECREF(path);
    PyErr_Clear();
    return found ? Py_NewRef(owner) : NULL;
}

static PyObject *
trampoline_to(PyObject *method, PyObject *method_name, int is_async,
              int is_leave)
{
    PyObject *owner = class_that_defines((PyFunctionObject *)method,
                                         method_name);
    if (owner != NULL) {
        Py_SETREF(owner, _PyTrampoline_Get((PyTypeObject *)owner, is_async,
                                           is_leave));
        return owner;
    }
    _PyTrampolineObject *made = _PyTrampoline_New(NULL, is_async, is_leave);
    if (made != NULL) {
        made->method = Py_NewRef(method);
    }
    return (PyObject *)made;
}

// Pickles name this function, so it must go on taking what it ever has.
PyDoc_STRVAR(trampoline_doc,
"trampoline($module, source, name, /)\n--\n\n"
"Return the trampoline called name.\n\n"
"source is the class that has it, or the function that it calls.");

static PyObject *
trampoline(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *source, *name;
    if (!PyArg_ParseTuple(args, "OU:trampoline", &source, &name)) {
        return NULL;
    }
    if (!PyType_Check(source) && !PyFunction_Check(source)) {
        return PyErr_Format(PyExc_TypeError,
                            "expected a class or a function, not %T", source);
    }
    PyInterpreterState *interp = _PyInterpreterState_GET();
    for (int i = 0; i < 4 && interp->cleanup.trampoline_type != NULL; i++) {
        int is_async = i / 2;
        int is_leave = i % 2;
        PyObject *names[] = {_PyWith_ExitName(is_async),
                             _PyWith_LeaveName(interp, is_async)};
        if (PyUnicode_Compare(name, names[is_leave]) != 0) {
            continue;
        }
        return (PyType_Check(source)
                ? _PyTrampoline_Get((PyTypeObject *)source, is_async, is_leave)
                : trampoline_to(source, names[!is_leave], is_async, is_leave));
    }
    return PyErr_Format(PyExc_ValueError, "no trampoline is named %R", name);
}

// Pickles name this function too.
PyDoc_STRVAR(with_adapter_doc,
"with_adapter($module, is_async, is_exit, /)\n--\n\n"
"Return the __enter__ or __exit__ that a class with __with__ is given.");

static PyObject *
with_adapter(PyObject *Py_UNUSED(module), PyObject *args)
{
    int is_async, is_exit;
    if (!PyArg_ParseTuple(args, "pp:with_adapter", &is_async, &is_exit)) {
        return NULL;
    }
    PyObject *found =
        _PyInterpreterState_GET()->cleanup.adapters[is_async][is_exit];
    return found == NULL ? Py_None : Py_NewRef(found);
}


/* Safe interrupts */

PyDoc_STRVAR(list_roles_doc,
"list_roles($module, /)\n--\n\n"
"Return (module, qualname, first, last) for each role in the library.");

static PyObject *
list_roles(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return _PyRoles_List();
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

PyDoc_STRVAR(is_echo_doc,
"is_echo($module, /)\n--\n\n"
"Return whether the Ctrl-C being handled came close behind another.");

static PyObject *
is_echo(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyCleanup_Thread(_PyThreadState_GET())->is_echo);
}

PyDoc_STRVAR(get_settle_doc,
"get_settle($module, /)\n--\n\n"
"Return the longest time for which an interrupt waits for a quiet point.");

static PyObject *
get_settle(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyFloat_FromDouble(_PyInterpreterState_GET()->cleanup.settle);
}

PyDoc_STRVAR(get_grace_doc,
"get_grace($module, /)\n--\n\n"
"Return the longest time, in seconds, for which an interrupt is held.");

static PyObject *
get_grace(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyFloat_FromDouble(_PyInterpreterState_GET()->cleanup.grace);
}

PyDoc_STRVAR(get_patience_doc,
"get_patience($module, /)\n--\n\n"
"Return the longest time for which what may be real work holds an interrupt.");

static PyObject *
get_patience(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyFloat_FromDouble(_PyHold_Patience(_PyInterpreterState_GET()));
}

PyDoc_STRVAR(chain_frames_doc,
"chain_frames($module, generator, /)\n--\n\n"
"Return the frames of generator and all it delegates to, outermost first.");

static PyObject *
chain_frames(PyObject *Py_UNUSED(module), PyObject *generator)
{
    return _PyStacks_ChainFrames(generator);
}

PyDoc_STRVAR(cleanup_depth_doc,
"cleanup_depth($module, start, /)\n--\n\n"
"Count the cleanup blocks of a frame and its callers, or of a generator and\n"
"all that it delegates to.");

static PyObject *
cleanup_depth(PyObject *Py_UNUSED(module), PyObject *start)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (_PyRoles_Load(tstate->interp) < 0) {
        return NULL;
    }
    return PyLong_FromLong(
        PyFrame_Check(start)
        ? _PyStacks_Depth(tstate, ((PyFrameObject *)start)->f_frame)
        : _PyStacks_ChainDepth(tstate, start));
}


static PyMethodDef epilogue_methods[] = {
    {"chain_frames", chain_frames, METH_O, chain_frames_doc},
    {"cleanup_depth", cleanup_depth, METH_O, cleanup_depth_doc},
    {"force_interrupt", force_interrupt, METH_NOARGS, force_interrupt_doc},
    {"get_grace", get_grace, METH_NOARGS, get_grace_doc},
    {"get_patience", get_patience, METH_NOARGS, get_patience_doc},
    {"get_settle", get_settle, METH_NOARGS, get_settle_doc},
    {"is_echo", is_echo, METH_NOARGS, is_echo_doc},
    {"is_trampoline", is_trampoline, METH_O, is_trampoline_doc},
    {"list_roles", list_roles, METH_NOARGS, list_roles_doc},
    {"trampoline", trampoline, METH_VARARGS, trampoline_doc},
    {"with_adapter", with_adapter, METH_VARARGS, with_adapter_doc},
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
    if (PyModule_AddFunctions(module, _PyCancel_OriginMethods) < 0
        || PyModule_AddFunctions(module, _PyCancel_WatchMethods) < 0
        || PyModule_AddFunctions(module, _PyGraceful_Methods) < 0
        || _PyRoles_Export(module) < 0)
    {
        return -1;
    }
    return PyModule_AddObjectRef(
        module, "Terminated",
        _PyGraceful_TerminatedType(_PyInterpreterState_GET()));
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
