/* The C Task's calls into asyncio.held_cancel, where the logic is.  This file
   is part of _asynciomodule.c. */

#include "pycore_cleanup.h"     // _PyCleanup_IsSafe()
#include "pycore_graceful.h"    // _PyGraceful_IsTerminated()
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()

static PyObject *task_deliver_cancel(TaskObj *task, PyObject *msg);

// Return 1 if a request to cancel has been taken over, 0 if not, -1 on error.
static int
task_hold_cancel(TaskObj *task, PyObject *msg)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (!_PyCleanup_IsSafe(interp) || _Py_IsInterpreterFinalizing(interp)) {
        return 0;
    }
    PyObject *module = PyImport_ImportModule("asyncio.held_cancel");
    if (module == NULL) {
        return -1;
    }
    PyObject *result = PyObject_CallMethod(module, "hold", "OO", task, msg);
    Py_DECREF(module);
    if (result == NULL) {
        return -1;
    }
    int held = Py_IsTrue(result);
    Py_DECREF(result);
    return held;
}

// If the task is holding requests, call their method `event`.
static inline int
task_tell_held(TaskObj *task, const char *event)
{
    if (task->task_held_cancel == NULL
        || _Py_IsInterpreterFinalizing(_PyInterpreterState_GET()))
    {
        return 0;
    }
    PyObject *held = Py_NewRef(task->task_held_cancel);
    PyObject *result = PyObject_CallMethod(held, event, NULL);
    Py_DECREF(held);
    Py_XDECREF(result);
    return result == NULL ? -1 : 0;
}

static PyObject *task_step_impl(asyncio_state *, TaskObj *, PyObject *);

// Run task_step_impl(), and tell the requests that the task is holding.
static inline PyObject *
task_step_holding(asyncio_state *state, TaskObj *task, PyObject *exc)
{
    if (task_tell_held(task, "step_started") < 0) {
        return NULL;
    }
    PyObject *result = task_step_impl(state, task, exc);
    if (task->task_held_cancel != NULL) {
        PyObject *raised = PyErr_GetRaisedException();
        if (task_tell_held(task, "step_ended") < 0) {
            Py_CLEAR(result);
        }
        _PyErr_ChainExceptions1(raised);
    }
    return result;
}

static PyMemberDef task_members[] = {
    {"_num_cancels_requested", Py_T_INT,
     offsetof(TaskObj, task_num_cancels_requested)},
    {NULL}
};

static PyObject *
task_get_held_cancel(PyObject *op, void *Py_UNUSED(closure))
{
    PyObject *held = ((TaskObj *)op)->task_held_cancel;
    return held == NULL ? Py_None : Py_NewRef(held);
}

static int
task_set_held_cancel(PyObject *op, PyObject *held, void *Py_UNUSED(closure))
{
    Py_XSETREF(((TaskObj *)op)->task_held_cancel,
               held == Py_None ? NULL : Py_XNewRef(held));
    return 0;
}
