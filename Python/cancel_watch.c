/* Say what holds a request to cancel a task: along its chain of awaits while
   it is suspended, and at the edges of its regions while it runs. */

#include "Python.h"
#include "pycore_cancel.h"
#include "pycore_edges.h"
#include "pycore_hold_rule.h"
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()

#define COLUMN _PyHold_CANCELLATION

// A watcher is a tuple of these; see watch_task_doc.
enum { COROUTINE, CONTEXT, STAMPS, SETUPS_ONLY, CALLBACK, ITEMS };

static int
kinds_that_hold(const PyInterpreterState *interp)
{
    return _PyHold_Kinds(COLUMN, interp->cleanup.settler ? _PyHold_SETTLING
                                                         : _PyHold_PATIENCE);
}

PyDoc_STRVAR(may_hold_doc,
"may_hold($module, /)\n--\n\n"
"Return whether a request to cancel a task may have to be held.");

static PyObject *
may_hold(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    return PyBool_FromLong(_PyCleanup_IsSafe(interp)
                           && !_Py_IsInterpreterFinalizing(interp));
}

static int
is_handling(PyObject *coroutine, PyObject *type)
{
    int found = 0;
    for (PyGenObject *link = _PyStacks_FirstLink(coroutine); link != NULL;
         link = _PyStacks_NextLink(link))
    {
        found |= PyErr_GivenExceptionMatches(link->gi_exc_state.exc_value,
                                             type);
    }
    return found;
}

PyDoc_STRVAR(judge_chain_doc,
"judge_chain($module, coroutine, stamp, timer, error, /)\n--\n\n"
"Judge what has begun since stamp in a suspended chain of awaits.\n"
"\n"
"Return how many seconds that holds a request for, how many holds there are,\n"
"whether one is an uninterruptible() block, and whether the chain is\n"
"handling an exception of the class error.");

static PyObject *
judge_chain(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *coroutine, *error;
    unsigned long long stamp;
    double timer;
    if (!PyArg_ParseTuple(args, "OKdO:judge_chain", &coroutine, &stamp, &timer,
                          &error))
    {
        return NULL;
    }
    PyThreadState *tstate = _PyThreadState_GET();
    _PyHoldsQuery query = {.kinds = kinds_that_hold(tstate->interp),
                           .since = stamp};
    _PyHolds holds = _PyStacks_ChainHolds(tstate, coroutine, &query);
    if (holds.awaits_turn) {
        holds.kinds &= _PyHold_Kinds(COLUMN, _PyHold_PATIENCE);
    }
    double seconds = _PyHold_Seconds(tstate->interp, COLUMN, holds.kinds,
                                     timer);
    int is_blocked = holds.kinds & _PyHold_BLOCK;
    if (holds.awaits_work && !is_blocked) {
        seconds = Py_MIN(seconds, _PyHold_Patience(tstate->interp));
    }
    return Py_BuildValue("diNN", seconds, holds.count,
                         PyBool_FromLong(is_blocked),
                         PyBool_FromLong(is_handling(coroutine, error)));
}

// Asking the frame that held last time keeps a deep stack from being walked at
// every edge.
static int
is_held(PyThreadState *tstate, const _PyHoldsQuery *query)
{
    PyFrameObject **holder = &_PyCleanup_Thread(tstate)->task_holder;
    if (*holder != NULL && _PyStacks_IsRunning((*holder)->f_frame)
        && _PyStacks_FrameHolds(tstate, (*holder)->f_frame, query).kinds)
    {
        return 1;
    }
    _PyHolds holds = _PyStacks_ThreadHolds(tstate, query);
    if (holds.holder != NULL) {
        PyFrameObject *found = _PyFrame_GetFrameObject(holds.holder);
        PyErr_Clear();
        Py_XSETREF(*holder, (PyFrameObject *)Py_XNewRef(found));
    }
    return holds.kinds || holds.is_partial;
}

// Return the least stamp since which nothing holds, or NULL.
static PyObject *
least_free_stamp(PyThreadState *tstate, PyObject *watcher, const _PyEdge *edge)
{
    PyGenObject *root =
        _PyStacks_FirstLink(PyTuple_GET_ITEM(watcher, COROUTINE));
    if (root == NULL) {
        return NULL;
    }
    _PyHoldsQuery query = _PyEdges_Query(edge);
    query.kinds = kinds_that_hold(tstate->interp);
    query.outermost = (_PyInterpreterFrame *)root->gi_iframe;
    PyObject *stamps = PyTuple_GET_ITEM(watcher, STAMPS);
    PyObject *least = NULL;
    for (Py_ssize_t i = PyTuple_GET_SIZE(stamps); i-- > 0;) {
        query.since =
            PyLong_AsUnsignedLongLongMask(PyTuple_GET_ITEM(stamps, i));
        if (is_held(tstate, &query)) {
            break;
        }
        least = PyTuple_GET_ITEM(stamps, i);
    }
    Py_DECREF(root);
    return least;
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    PyObject *watcher = _PyCleanup_Thread(tstate)->task_watcher;
    PyCodeObject *code = _PyFrame_GetCode(edge->frame);
    int is_setup = edge->kind == _PyRegions_END_OF_SETUP;
    // Another context is that of a task that this one has started eagerly.
    if (tstate->context != PyTuple_GET_ITEM(watcher, CONTEXT)
        || !(code->co_flags & (CO_COROUTINE | CO_ASYNC_GENERATOR
                               | CO_ITERABLE_COROUTINE))
        || edge->kind == _PyRegions_START_OF_TRY || edge->kind > _PyEdge_UNWIND
        || (is_setup ? !_PyRegions_BodyAwaits(code, edge->index)
                     : Py_IsTrue(PyTuple_GET_ITEM(watcher, SETUPS_ONLY))))
    {
        return 0;
    }
    Py_INCREF(watcher);
    PyObject *stamp = least_free_stamp(tstate, watcher, edge);
    PyObject *result = stamp == NULL ? Py_None : PyObject_CallFunction(
        PyTuple_GET_ITEM(watcher, CALLBACK), "sO(Oi)",
        is_setup ? "setup" : edge->kind == _PyEdge_UNWIND ? "unwind" : "end",
        stamp, code, edge->index);
    Py_DECREF(watcher);
    if (result == NULL || Py_IsNone(result)) {
        return result == NULL ? -1 : 0;
    }
    if (PyExceptionInstance_Check(result)) {
        PyErr_SetObject((PyObject *)Py_TYPE(result), result);
    }
    else {
        PyErr_SetString(PyExc_TypeError, "expected an exception or None");
    }
    Py_DECREF(result);
    return -1;
}

// Return the previous watcher, or NULL.
static PyObject *
swap_watcher(PyThreadState *tstate, PyObject *watcher)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    PyObject *previous = thread->task_watcher;
    thread->task_watcher = Py_XNewRef(watcher);
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_TASK, watcher ? at_edge : NULL);
    Py_CLEAR(thread->task_holder);
    return previous;
}

void
_PyCancel_ClearThread(PyThreadState *tstate)
{
    Py_XDECREF(swap_watcher(tstate, NULL));
}

static int
is_watcher(PyObject *op)
{
    if (!PyTuple_Check(op) || PyTuple_GET_SIZE(op) != ITEMS
        || !PyTuple_Check(PyTuple_GET_ITEM(op, STAMPS)))
    {
        return 0;
    }
    PyObject *stamps = PyTuple_GET_ITEM(op, STAMPS);
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(stamps); i++) {
        if (!PyLong_Check(PyTuple_GET_ITEM(stamps, i))) {
            return 0;
        }
    }
    return 1;
}

PyDoc_STRVAR(watch_task_doc,
"watch_task($module, watcher, /)\n--\n\n"
"Watch the edges of the running task, and return the previous watcher.\n\n"
"watcher is None, or (coroutine, context, stamps, setups_only, callback).\n"
"stamps is a sorted tuple.  callback(kind, stamp, site) is called at an edge\n"
"if nothing holds that began after stamp, the least for which that is so.\n"
"kind is 'end' of cleanup, 'unwind', or 'setup' of a 'with' that awaits.\n"
"It returns an exception to raise there, or None.");

static PyObject *
watch_task(PyObject *Py_UNUSED(module), PyObject *watcher)
{
    if (!Py_IsNone(watcher) && !is_watcher(watcher)) {
        return PyErr_Format(PyExc_TypeError, "%R is not a watcher", watcher);
    }
    PyObject *previous = swap_watcher(_PyThreadState_GET(),
                                      Py_IsNone(watcher) ? NULL : watcher);
    return previous == NULL ? Py_None : previous;
}

PyMethodDef _PyCancel_WatchMethods[] = {
    {"judge_chain", judge_chain, METH_VARARGS, judge_chain_doc},
    {"may_hold", may_hold, METH_NOARGS, may_hold_doc},
    {"watch_task", watch_task, METH_O, watch_task_doc},
    {NULL}
};
