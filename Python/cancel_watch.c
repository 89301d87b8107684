/* Say what holds a request to cancel a task: along its chain of awaits while
   it is suspended, and at the edges of its regions while it runs. */

#include "Python.h"
#include "pycore_cancel.h"
#include "pycore_edges.h"
#include "pycore_hold_rule.h"
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()
#include "pycore_roles.h"

#define COLUMN _PyHold_CANCELLATION

// A watcher is a tuple of these; see watch_task_doc.
enum { COROUTINE, CONTEXT, STAMPS, EDGES, ERROR, CALLBACK, ITEMS };

#define GAPS (_PyHold_GAP | _PyHold_STEP)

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
"Return how many seconds that holds a request for, and how many holds there\n"
"are.  Then whether one is an uninterruptible() block, whether the chain\n"
"waits for the rest of the program, whether a 'with' inside the cleanup may\n"
"end that wait, and whether it is handling an exception of the class error.");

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
    return Py_BuildValue(
        "diNNNN", seconds, holds.count,
        PyBool_FromLong(holds.kinds & _PyHold_BLOCK),
        PyBool_FromLong(holds.awaits_work || holds.awaits_turn),
        PyBool_FromLong(holds.may_time_out),
        PyBool_FromLong(is_handling(coroutine, error)));
}

static int
wants(PyObject *watcher, const char *edges)
{
    return PyUnicode_EqualToUTF8(PyTuple_GET_ITEM(watcher, EDGES), edges);
}

// Return the kinds that hold.  Asking the frame that held last time keeps a
// deep stack from being walked at every edge.
static int
find_holds(PyThreadState *tstate, const _PyHoldsQuery *query)
{
    PyFrameObject **holder = &_PyCleanup_Thread(tstate)->task_holder;
    if (*holder != NULL && _PyStacks_IsRunning((*holder)->f_frame)) {
        int kinds =
            _PyStacks_FrameHolds(tstate, (*holder)->f_frame, query).kinds;
        if (kinds & ~GAPS) {
            return kinds;
        }
    }
    _PyHolds holds = _PyStacks_ThreadHolds(tstate, query);
    if (holds.holder != NULL) {
        Py_XSETREF(*holder, _PyStacks_ObjectOf(holds.holder));
    }
    return holds.is_partial ? _PyHold_CLEANUP : holds.kinds;
}

// Return the least stamp since which nothing holds, or NULL.  Say whether there
// is one since which no cleanup does, gaps aside.
static PyObject *
least_free_stamp(PyThreadState *tstate, PyObject *watcher, const _PyEdge *edge,
                 const _PyInterpreterFrame *root, int *is_out)
{
    _PyHoldsQuery query = _PyEdges_Query(edge);
    query.kinds = kinds_that_hold(tstate->interp) | GAPS;
    query.exception = PyTuple_GET_ITEM(watcher, ERROR);
    query.outermost = root;
    PyObject *stamps = PyTuple_GET_ITEM(watcher, STAMPS);
    PyObject *least = NULL;
    for (Py_ssize_t i = PyTuple_GET_SIZE(stamps); i-- > 0;) {
        query.since =
            PyLong_AsUnsignedLongLongMask(PyTuple_GET_ITEM(stamps, i));
        int kinds = find_holds(tstate, &query);
        *is_out |= !(kinds & ~GAPS);
        if (kinds) {
            break;
        }
        least = PyTuple_GET_ITEM(stamps, i);
    }
    return least;
}

static int
is_stop(PyObject *exception)
{
    return (exception != NULL && PyExceptionInstance_Check(exception)
            && !PyErr_GivenExceptionMatches(exception, PyExc_Exception)
            && !PyErr_GivenExceptionMatches(exception, PyExc_GeneratorExit));
}

// A handler of a stop may be handling an error of its own.
static int
has_stop_behind(PyObject *handled)
{
    for (int i = 0; i < 8 && handled && PyExceptionInstance_Check(handled); i++)
    {
        if (is_stop(handled)) {
            return 1;
        }
        handled = ((PyBaseExceptionObject *)handled)->context;
    }
    return 0;
}

// Is the task unwinding for a stop, or in a handler of one?
static int
is_stopping(PyThreadState *tstate, const _PyEdge *edge, PyGenObject *root)
{
    const _PyErr_StackItem *item = tstate->exc_info;
    int found = (edge->kind == _PyEdge_UNWIND
                 ? is_stop(item->exc_value) || has_stop_behind(edge->handled)
                 : has_stop_behind(item->exc_value));
    while (item != &root->gi_exc_state && item->previous_item != NULL) {
        item = item->previous_item;
        found |= has_stop_behind(item->exc_value);
    }
    return found;
}

static void
trap(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    _PyCleanup_Thread(tstate)->task_has_trap = 1;
    _PyEdges_TrapCode(tstate, _PyFrame_GetCode(frame), 0);
}

static int
raise_result(PyObject *result)
{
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

static int
report(PyThreadState *tstate, PyObject *watcher, const _PyEdge *edge,
       PyGenObject *root, int is_setup)
{
    _PyInterpreterFrame *outermost = (_PyInterpreterFrame *)root->gi_iframe;
    int is_out = 0;
    PyObject *stamp = least_free_stamp(tstate, watcher, edge, outermost,
                                       &is_out);
    if (stamp != NULL && raise_result(PyObject_CallFunction(
            PyTuple_GET_ITEM(watcher, CALLBACK), "sO(Oi)N",
            is_setup ? "setup" : edge->kind == _PyEdge_UNWIND ? "unwind" : "",
            stamp, _PyFrame_GetCode(edge->frame), edge->index,
            PyBool_FromLong(is_stopping(tstate, edge, root)))) < 0)
    {
        return -1;
    }
    // A gap may be left by a branch, and a handler ends at no mark.
    if (is_out && wants(watcher, "all")) {
        for (_PyInterpreterFrame *frame = edge->frame; frame != NULL;
             frame = frame == outermost ? NULL : _PyStacks_Caller(frame))
        {
            trap(tstate, frame);
        }
    }
    return 0;
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    PyObject *watcher = _PyCleanup_Thread(tstate)->task_watcher;
    PyCodeObject *code = _PyFrame_GetCode(edge->frame);
    // Another context is that of a task that this one has started eagerly.
    if (tstate->context != PyTuple_GET_ITEM(watcher, CONTEXT)
        || !(code->co_flags & (CO_COROUTINE | CO_ASYNC_GENERATOR
                               | CO_ITERABLE_COROUTINE))
        || edge->kind == _PyEdge_INSTRUCTION
        || (edge->kind == _PyEdge_RETURN && !edge->is_leaving)
        || (edge->kind == _PyEdge_CALL
            && _PyRoles_OfCallable(edge->callable) & _PyRole_TAKES_OVER))
    {
        return 0;
    }
    int is_setup = (edge->kind == _PyRegions_END_OF_SETUP
                    && _PyRegions_BodyAwaits(code, edge->index));
    PyGenObject *root = (!is_setup && wants(watcher, "setups") ? NULL
                         : _PyStacks_FirstLink(PyTuple_GET_ITEM(watcher,
                                                                COROUTINE)));
    if (root == NULL) {
        return 0;
    }
    Py_INCREF(watcher);
    int result = report(tstate, watcher, edge, root, is_setup);
    Py_DECREF(watcher);
    Py_DECREF(root);
    return result;
}

// A hold that lasts as long as its frame ends at no mark, and nor does the
// handler of a stop.
static void
trap_chain(PyThreadState *tstate, PyObject *watcher)
{
    PyObject *coroutine = PyTuple_GET_ITEM(watcher, COROUTINE);
    _PyHoldsQuery query = {.kinds = kinds_that_hold(tstate->interp)};
    _PyHolds holds = _PyStacks_ChainHolds(tstate, coroutine, &query);
    if (holds.by_role || !holds.kinds) {
        for (PyGenObject *link = _PyStacks_FirstLink(coroutine); link != NULL;
             link = _PyStacks_NextLink(link))
        {
            trap(tstate, (_PyInterpreterFrame *)link->gi_iframe);
        }
    }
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
    if (watcher != NULL && wants(watcher, "all")) {
        trap_chain(tstate, watcher);
    }
    else if (thread->task_has_trap && thread->held.exception == NULL) {
        thread->task_has_trap = 0;
        _PyEdges_RemoveTrap(tstate);
    }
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
        || !PyTuple_Check(PyTuple_GET_ITEM(op, STAMPS))
        || !PyUnicode_Check(PyTuple_GET_ITEM(op, EDGES)))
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
"watcher is None, or (coroutine, context, stamps, edges, error, callback).\n"
"stamps is a sorted tuple, edges is 'setups', 'marks' or 'all', and error is\n"
"the class that would be raised.\n\n"
"callback(kind, stamp, site, is_stopping) is called at an edge if nothing\n"
"holds that began after stamp, the least for which that is so.  kind is\n"
"'unwind', 'setup' for that of a 'with' that awaits, or empty.  It returns an\n"
"exception to raise there, or None.");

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
