/* signal.Terminated */

#include "Python.h"
#include "pycore_graceful.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_modsupport.h"  // _PyArg_NoKeywords()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()

#include <signal.h>
#include <unistd.h>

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

// A pool's worker pickles what its job raised for its parent, which nobody has
// asked to terminate.
static PyObject *
terminated_reduce(PyObject *self, PyObject *Py_UNUSED(ignored))
{
    if (!_PyGraceful_IsTerminated(self)
        || ((PyBaseExceptionObject *)self)->traceback == NULL)
    {
        return PyObject_CallMethod(PyExc_SystemExit, "__reduce__", "O", self);
    }
    return Py_BuildValue("O(N)", PyExc_RuntimeError, PyUnicode_FromFormat(
        "process %ld was terminated by %s", (long)getpid(),
        _PyGraceful_Signal() == SIGTERM ? "SIGTERM" : "SIGHUP"));
}

static PyMethodDef terminated_methods[] = {
    {"__reduce__", terminated_reduce, METH_NOARGS},
    {NULL}
};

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
        {Py_tp_methods, terminated_methods},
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

int
_PyGraceful_Raise(void)
{
    PyObject *type = _PyGraceful_TerminatedType(_PyInterpreterState_GET());
    if (type != NULL) {
        PyErr_SetNone(type);
    }
    return -1;
}

int
_PyGraceful_IsTerminated(PyObject *exception)
{
    return (_PyGraceful_Signal() != 0 && PyErr_GivenExceptionMatches(
        exception, _PyInterpreterState_GET()->cleanup.terminated_type));
}
