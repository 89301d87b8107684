/* signal.Terminated, the handler that raises it, and graceful mode's
   switch. */

#include "Python.h"
#include "pycore_graceful.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_interrupt.h"
#include "pycore_modsupport.h"  // _PyArg_NoKeywords()

#include <signal.h>

void
_PyGraceful_Configure(PyInterpreterState *interp, int enabled)
{
    interp->cleanup.settler = enabled ? &_PyGraceful_Settler : NULL;
    if (enabled) {
        _Py_atomic_store_int(&interp->cleanup.safe_interrupts, 1);
    }
    if (_Py_IsMainInterpreter(interp)) {
        _PyGraceful_CatchSignals(enabled);
    }
}


/* signal.Terminated */

static int
terminated_init(PyObject *self, PyObject *args, PyObject *kwargs)
{
    int signum = _PyGraceful_Signal() ? _PyGraceful_Signal() : SIGTERM;
    if (!_PyArg_NoKeywords("Terminated", kwargs)
        || !PyArg_ParseTuple(args, "|i:Terminated", &signum))
    {
        return -1;
    }
    if (signum < 1 || signum >= Py_NSIG) {
        PyErr_Format(PyExc_ValueError, "%d is not a signal's number", signum);
        return -1;
    }
    PyObject *arguments = Py_BuildValue("(i)", signum);
    PyObject *code = arguments ? PyLong_FromLong(128 + signum) : NULL;
    if (code == NULL) {
        Py_XDECREF(arguments);
        return -1;
    }
    Py_XSETREF(((PySystemExitObject *)self)->args, arguments);
    Py_XSETREF(((PySystemExitObject *)self)->code, code);
    return 0;
}

static PyObject *
terminated_signal(PyObject *self, void *Py_UNUSED(closure))
{
    PyObject *number =
        PySequence_GetItem(((PySystemExitObject *)self)->args, 0);
    if (number == NULL) {
        return NULL;
    }
    PyObject *signals = _PyImport_GetModuleAttrString("signal", "Signals");
    PyObject *member = signals ? PyObject_CallOneArg(signals, number) : NULL;
    Py_XDECREF(signals);
    if (member == NULL && PyErr_ExceptionMatches(PyExc_Exception)) {
        PyErr_Clear();  // It has no name, or the modules are gone.
        return number;
    }
    Py_DECREF(number);
    return member;
}

static PyGetSetDef terminated_getset[] = {
    {"signal", terminated_signal, NULL,
     PyDoc_STR("The signal that is terminating the process.")},
    {NULL}
};

static PyType_Spec terminated_spec = {
    .name = "signal.Terminated",
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .slots = (PyType_Slot[]){
        {Py_tp_doc, "SIGTERM or SIGHUP has asked the process to end, in "
                    "graceful mode."},
        {Py_tp_getset, terminated_getset},
        {Py_tp_init, terminated_init},
        {0, NULL}
    },
};

PyObject *
_PyGraceful_TerminatedType(PyInterpreterState *interp)
{
    if (interp->cleanup.terminated_type == NULL) {
        interp->cleanup.terminated_type =
            PyType_FromSpecWithBases(&terminated_spec, PyExc_SystemExit);
    }
    return interp->cleanup.terminated_type;
}


/* The handler */

static PyObject *
terminate(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *type = _PyGraceful_TerminatedType(_PyInterpreterState_GET());
    if (type != NULL) {
        PyErr_SetNone(type);
    }
    return NULL;
}

static PyMethodDef terminate_method = {"terminate", terminate, METH_VARARGS};

static PyObject *
current_handler(PyInterpreterState *interp)
{
    if (interp->cleanup.termination_handler == NULL) {
        interp->cleanup.termination_handler =
            PyCFunction_New(&terminate_method, NULL);
    }
    return interp->cleanup.termination_handler;
}

PyObject *
_PyGraceful_HandlerFor(int signum, PyObject *handler)
{
    if (signum != _PyGraceful_Signal()) {
        return handler;
    }
    _PyGraceful_SignalTaken();
    if (handler != NULL && PyCallable_Check(handler)) {
        return handler;
    }
    PyObject *ours = current_handler(_PyInterpreterState_GET());
    PyErr_Clear();
    return ours;
}

PyDoc_STRVAR(swap_termination_handler_doc,
"swap_termination_handler($module, handler, /)\n--\n\n"
"Set what is called in place of raising Terminated, and return the last.");

static PyObject *
swap_termination_handler(PyObject *Py_UNUSED(module), PyObject *handler)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    PyObject *previous = current_handler(interp);
    if (previous != NULL) {
        interp->cleanup.termination_handler = Py_NewRef(handler);
    }
    return previous;
}

PyDoc_STRVAR(is_terminating_doc,
"is_terminating($module, /)\n--\n\n"
"Return whether SIGTERM or SIGHUP is unwinding the process.");

static PyObject *
is_terminating(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyGraceful_Signal());
}

PyDoc_STRVAR(terminate_thread_doc,
"terminate_thread($module, ident, again, /)\n--\n\n"
"Raise Terminated in a thread, or if again, only wake it once more.\n\n"
"Return whether it has yet to get the exception.");

static PyObject *
terminate_thread(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned long ident;
    int again;
    PyInterpreterState *interp = _PyInterpreterState_GET();
    PyObject *type = _PyGraceful_TerminatedType(interp);
    if (type == NULL
        || !PyArg_ParseTuple(args, "kp:terminate_thread", &ident, &again))
    {
        return NULL;
    }
    return PyBool_FromLong(
        _PyInterrupt_Summon(interp, ident, again ? NULL : type));
}

PyMethodDef _PyGraceful_Methods[] = {
    {"is_terminating", is_terminating, METH_NOARGS, is_terminating_doc},
    {"swap_termination_handler", swap_termination_handler, METH_O,
     swap_termination_handler_doc},
    {"terminate_thread", terminate_thread, METH_VARARGS, terminate_thread_doc},
    {NULL}
};
