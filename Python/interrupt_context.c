/* An interrupt's __context__, and the exceptions that it arrives among. */

#include "Python.h"
#include "pycore_interrupt.h"

#include <signal.h>             // SIGINT

// A limit is simpler than detecting a cycle that a program has made.
#define MOST_LINKS 1000

void
_PyInterrupt_Chain(PyObject *later, PyObject *earlier)
{
    assert(later != NULL && earlier != NULL);
    // Find the end of the chain, or its first link that is also in the chain
    // of `earlier`.
    PyBaseExceptionObject *link = (PyBaseExceptionObject *)later;
    for (int i = 0; i < MOST_LINKS && later != earlier; i++) {
        PyObject *shared = earlier;
        for (int j = 0; j < MOST_LINKS && shared != NULL; j++) {
            if (shared == (PyObject *)link) {
                return;
            }
            if (shared == link->context) {
                break;
            }
            shared = ((PyBaseExceptionObject *)shared)->context;
        }
        if (link->context == NULL || link->context == shared) {
            PyException_SetContext((PyObject *)link, Py_NewRef(earlier));
            return;
        }
        link = (PyBaseExceptionObject *)link->context;
    }
}

void
_PyInterrupt_Unchain(PyObject *interrupt)
{
    PyObject *handled = PyErr_GetHandledException();
    PyObject *link = interrupt;
    for (int i = 0; handled != NULL && link != NULL && i < MOST_LINKS; i++) {
        PyObject *context = ((PyBaseExceptionObject *)link)->context;
        if (context == handled) {
            PyException_SetContext(link, NULL);
            break;
        }
        link = context;
    }
    Py_XDECREF(handled);
}

static int
is_keyboard_interrupt(PyObject *exception)
{
    return PyErr_GivenExceptionMatches(exception, PyExc_KeyboardInterrupt);
}

int
_PyInterrupt_IsRepeat(PyThreadState *tstate, PyObject *interrupt, int signum)
{
    if (signum != SIGINT && !is_keyboard_interrupt(interrupt)) {
        return 0;
    }
    for (const _PyErr_StackItem *item = tstate->exc_info; item != NULL;
         item = item->previous_item)
    {
        PyObject *link = item->exc_value;
        for (int i = 0; i < MOST_LINKS && link && !Py_IsNone(link); i++) {
            if (Py_IS_TYPE(link, Py_TYPE(interrupt))
                || is_keyboard_interrupt(link))
            {
                return 1;
            }
            link = ((PyBaseExceptionObject *)link)->context;
        }
    }
    return (tstate->interp->finalizing
            && _PyRuntime.signals.unhandled_keyboard_interrupt);
}
