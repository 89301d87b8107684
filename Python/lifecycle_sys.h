/* Epilogue's functions in sys.  This file is part of sysmodule.c. */

#include "pycore_cleanup_hook.h"
#include "pycore_graceful.h"
#include "pycore_hold_rule.h"

PyDoc_STRVAR(setcleanuphook_doc,
"setcleanuphook($module, hook, /)\n--\n\n"
"Set this thread's cleanup hook, or clear it if hook is None.\n\n"
"hook(frame) is called each time frame.f_in_cleanup falls to 0.  What it\n"
"raises propagates from that point in that frame, and removes the hook.");

static PyObject *
sys_setcleanuphook(PyObject *Py_UNUSED(module), PyObject *hook)
{
    if (!Py_IsNone(hook) && !PyCallable_Check(hook)) {
        return PyErr_Format(PyExc_TypeError,
                            "the hook must be callable or None, not %T",
                            hook);
    }
    if (PySys_Audit("sys.setcleanuphook", "(O)", hook) < 0) {
        return NULL;
    }
    _PyCleanup_SetHook(_PyThreadState_GET(), Py_IsNone(hook) ? NULL : hook);
    Py_RETURN_NONE;
}

PyDoc_STRVAR(getcleanuphook_doc,
"getcleanuphook($module, /)\n--\n\n"
"Return this thread's cleanup hook, or None.");

static PyObject *
sys_getcleanuphook(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    PyObject *hook = _PyCleanup_Thread(_PyThreadState_GET())->hook;
    return hook == NULL ? Py_None : Py_NewRef(hook);
}

static int
sys_switch_graceful(PyInterpreterState *interp, int enabled)
{
    if (_PyGraceful_Configure(interp, enabled) < 0) {
        return -1;
    }
    if (_Py_IsMainInterpreter(interp)) {
        _PyGraceful_CatchSignals(enabled);
    }
    return 0;
}

PyDoc_STRVAR(set_safe_interrupts_doc,
"set_safe_interrupts($module, /, enabled, grace=10.0, patience=0.5)\n--\n\n"
"Switch safe interrupts on or off in this interpreter.\n\n"
"While they are on, an exception from a signal handler and the cancellation\n"
"of an asyncio task wait for cleanup to finish, for at most grace seconds.\n"
"They wait for what may be the program's real work for at most patience.");

static PyObject *
sys_set_safe_interrupts(PyObject *Py_UNUSED(module), PyObject *args,
                        PyObject *kwargs)
{
    static char *keywords[] = {"enabled", "grace", "patience", NULL};
    int enabled;
    double grace = _PyInterpreterState_GET()->cleanup.default_grace;
    double patience = _PyHold_DEFAULT_PATIENCE;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "p|dd:set_safe_interrupts",
                                     keywords, &enabled, &grace, &patience)
        || _PyHold_Configure(_PyInterpreterState_GET(), enabled, grace,
                             patience) < 0)
    {
        return NULL;
    }
    if (!enabled && _PyGraceful_IsEnabled(_PyInterpreterState_GET())) {
        (void)sys_switch_graceful(_PyInterpreterState_GET(), 0);
    }
    Py_RETURN_NONE;
}

PyDoc_STRVAR(get_safe_interrupts_doc,
"get_safe_interrupts($module, /)\n--\n\n"
"Return True if safe interrupts are on.");

static PyObject *
sys_get_safe_interrupts(PyObject *Py_UNUSED(module),
                        PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyCleanup_IsSafe(_PyInterpreterState_GET()));
}

PyDoc_STRVAR(set_graceful_doc,
"set_graceful($module, /, enabled, settle=None)\n--\n\n"
"Switch graceful mode on, and safe interrupts with it; or switch it off.\n\n"
"While it is on, SIGTERM and SIGHUP unwind the program, an interrupt waits\n"
"up to settle seconds for a quiet point, and a timer waits for cleanup no\n"
"longer than it ran.  A settle of None leaves that time as it is.");

static PyObject *
sys_set_graceful(PyObject *Py_UNUSED(module), PyObject *args, PyObject *kwargs)
{
    static char *keywords[] = {"enabled", "settle", NULL};
    PyInterpreterState *interp = _PyInterpreterState_GET();
    int enabled;
    PyObject *given = Py_None;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "p|O:set_graceful",
                                     keywords, &enabled, &given))
    {
        return NULL;
    }
    double settle = (Py_IsNone(given) ? interp->cleanup.settle
                                      : PyFloat_AsDouble(given));
    if (!PyErr_Occurred() && (!(settle >= 0) || isinf(settle))) {
        PyErr_SetString(PyExc_ValueError, "settle must be a finite, "
                        "non-negative number of seconds");
    }
    if (PyErr_Occurred() || sys_switch_graceful(interp, enabled) < 0) {
        return NULL;
    }
    interp->cleanup.settle = settle;
    Py_RETURN_NONE;
}

PyDoc_STRVAR(get_graceful_doc,
"get_graceful($module, /)\n--\n\n"
"Return True if graceful mode is on.");

static PyObject *
sys_get_graceful(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyGraceful_IsEnabled(_PyInterpreterState_GET()));
}

#define SYS_CLEANUP_METHODDEFS \
    {"set_graceful", _PyCFunction_CAST(sys_set_graceful), \
     METH_VARARGS | METH_KEYWORDS, set_graceful_doc}, \
    {"get_graceful", sys_get_graceful, METH_NOARGS, get_graceful_doc}, \
    {"setcleanuphook", sys_setcleanuphook, METH_O, setcleanuphook_doc}, \
    {"getcleanuphook", sys_getcleanuphook, METH_NOARGS, getcleanuphook_doc}, \
    {"set_safe_interrupts", _PyCFunction_CAST(sys_set_safe_interrupts), \
     METH_VARARGS | METH_KEYWORDS, set_safe_interrupts_doc}, \
    {"get_safe_interrupts", sys_get_safe_interrupts, METH_NOARGS, \
     get_safe_interrupts_doc},
