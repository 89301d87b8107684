/* Unwind a thread that has been told to terminate.

   Termination is a state, so swallowing the exception does not end it.  Each
   frame that is in a loop when the exception passes gets a bookmark, and the
   thread then polls at every back edge.  If one closes a loop that encloses
   its frame's bookmark, the exception is raised again.  Shutdown code after a
   handler has no such back edge, and runs undisturbed. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_graceful.h"
#include "pycore_interrupt.h"

static int
arrive(PyThreadState *tstate, _PyInterruptSource source)
{
    PyObject *held = _PyCleanup_Thread(tstate)->held.exception;
    if (_PyGraceful_IsTerminated(held)) {
        return 0;
    }
    source.timer = -1;
    (void)_PyGraceful_Raise();
    return _PyInterrupt_Arrive(tstate, _PyGraceful_Signal(), source);
}


/* Loops */

// The loops of the shutdown code ask the same question on every turn.
static int
closes_loop(PyCodeObject *code, int index, int inside)
{
    static _Thread_local struct {
        const PyCodeObject *code;
        int index;
        int inside;
    } innocent[31];
    size_t i = index % Py_ARRAY_LENGTH(innocent);
    if (innocent[i].code == code && innocent[i].index == index
        && innocent[i].inside == inside)
    {
        return 0;
    }
    if (_PyRegions_ClosesLoop(code, index, inside)) {
        return 1;
    }
    innocent[i].code = code;
    innocent[i].index = index;
    innocent[i].inside = inside;
    return 0;
}

static int
on_poll(PyThreadState *tstate)
{
    PyInterpreterState *interp = tstate->interp;
    if (_Py_atomic_load_int_relaxed(&interp->cleanup.loop_bookmarks) == 0) {
        _PyCleanup_Thread(tstate)->on_poll = NULL;
        return 0;
    }
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    if (frame == NULL) {
        return 0;
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int index = _PyInterpreterFrame_LASTI(frame);
    int inside = _PyStacks_Bookmark(interp, frame, _PyBookmark_LOOP);
    if (inside < 0 || !_PyRegions_IsBackEdge(code, index)
        || !closes_loop(code, index, inside))
    {
        return 0;
    }
    return arrive(tstate, (_PyInterruptSource){0});
}

// `frame` is at `index`, and goes on from `next`.
static void
watch(PyThreadState *tstate, _PyInterpreterFrame *frame, int index, int next)
{
    int is_in_loop = _PyRegions_Reaches(_PyFrame_GetCode(frame), next, index);
    _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_PASSED, index);
    _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_LOOP,
                          is_in_loop ? index : -1);
    if (is_in_loop) {
        _PyCleanup_Thread(tstate)->on_poll = on_poll;
        _PyInterrupt_UpdateBreaker(tstate);
    }
}

void
_PyGraceful_WatchLoop(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    int index = _PyInterpreterFrame_LASTI(frame);
    watch(tstate, frame, index, index);
}

// Has `exception` come straight out of a task, to the scheduler that ran it?
static int
has_left_task(_PyInterpreterFrame *frame, PyObject *exception)
{
    PyTracebackObject *entry =
        (PyTracebackObject *)((PyBaseExceptionObject *)exception)->traceback;
    entry = entry == NULL ? NULL : entry->tb_next;
    return (entry != NULL && !_PyStacks_IsInTask(frame)
            && _PyFrame_GetCode(entry->tb_frame->f_frame)->co_flags
               & CO_COROUTINE);
}

// A scheduler's loop goes round in order to unwind the other tasks, so it is
// watched only if the exception gets further than that.
static void
watch_stack(PyThreadState *tstate, const _PyEdge *edge, PyObject *exception)
{
    _PyInterpreterFrame *frame = edge->frame;
    if (has_left_task(frame, exception)) {
        return;
    }
    const _PyInterpreterFrame *root = _PyStacks_TaskRoot(tstate);
    watch(tstate, frame, edge->index, edge->handler);
    while (frame != root && (frame = _PyStacks_Caller(frame)) != NULL
           && _PyStacks_Bookmark(tstate->interp, frame, _PyBookmark_PASSED)
              != _PyInterpreterFrame_LASTI(frame))
    {
        _PyGraceful_WatchLoop(tstate, frame);
    }
}

static void
unwatch_stack(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    for (; frame != NULL; frame = _PyStacks_Caller(frame)) {
        _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_PASSED, -1);
        _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_LOOP, -1);
    }
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    _PyGraceful_GuardInherited(tstate, edge);
    if (edge->kind != _PyEdge_UNWIND) {
        return 0;
    }
    PyObject *exception = tstate->exc_info->exc_value;
    int is_terminated = _PyGraceful_IsTerminated(exception);
    // In a task, a cancellation stands for it.  A handler that names either
    // has taken charge.
    if ((is_terminated
         || (_PyInterrupt_IsStop(exception)
             && _PyStacks_IsInTask(edge->frame)))
        && _PyRegions_Names(edge->frame, edge->handler, exception))
    {
        unwatch_stack(tstate, edge->frame);
    }
    else if (is_terminated) {
        watch_stack(tstate, edge, exception);
    }
    return 0;
}


/* The summons */

// Return whether the thread's event loop has been asked to stop.
static int
divert(PyThreadState *tstate)
{
    PyObject *frames = PyList_New(0);
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frames != NULL && frame != NULL; frame = _PyStacks_Caller(frame))
    {
        PyObject *object = (PyObject *)_PyStacks_ObjectOf(frame);
        if (object == NULL || PyList_Append(frames, object) < 0) {
            Py_CLEAR(frames);
        }
        Py_XDECREF(object);
        if (_PyStacks_Bookmark(tstate->interp, frame, _PyBookmark_FORK) >= 0) {
            break;      // The rest are the parent's.
        }
    }
    int scoped = _PyStacks_EnterScope(tstate, _PyScope_SIGNAL);
    PyThreadState_EnterTracing(tstate);
    PyObject *result = frames == NULL ? NULL : PyObject_CallMethod(
        tstate->interp->cleanup.graceful_module, "divert", "(N)", frames);
    PyThreadState_LeaveTracing(tstate);
    if (scoped) {
        _PyStacks_ExitScope(tstate, _PyScope_SIGNAL);
    }
    PyErr_Clear();      // The exception itself will do.
    int is_diverted = result != NULL && Py_IsTrue(result);
    Py_XDECREF(result);
    return is_diverted;
}

static void
pass_on_last_call(PyThreadState *tstate)
{
    HEAD_LOCK(tstate->interp->runtime);
    for (PyThreadState *other = tstate->interp->threads.head; other != NULL;
         other = other->next)
    {
        if (other != tstate
            && _Py_atomic_load_int(&_PyCleanup_Thread(other)->is_told))
        {
            _PyInterrupt_Summon(other, _PyGraceful_LAST_CALL);
            _PyInterrupt_Wake(other);
        }
    }
    HEAD_UNLOCK(tstate->interp->runtime);
}

int
_PyGraceful_Answer(PyThreadState *tstate, int summons)
{
    int saved_errno = errno;
    _PyInterruptSource source = {.is_outside = 1,
                                 .broke_call = errno == EINTR};
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (tstate == _PyRuntime.main_tstate) {
        _PyGraceful_Answered(summons);
        source.is_outside = thread->own_signal != _PyGraceful_Signal();
        if (summons & _PyGraceful_LAST_CALL) {
            pass_on_last_call(tstate);
        }
    }
    if (summons & _PyGraceful_TOLD) {
        _Py_atomic_store_int(&thread->is_told, 1);
        _PyEdges_Subscribe(tstate, _PyEdges_FOR_TERMINATION, at_edge);
        _PyGraceful_GuardInherited(tstate, NULL);
    }
    int result;
    if (summons & _PyGraceful_LAST_CALL) {
        (void)_PyGraceful_Raise();
        result = _PyInterrupt_BreakThrough(tstate);
    }
    else {
        source.is_deferred = thread->held.exception == NULL && divert(tstate);
        result = arrive(tstate, source);
    }
    errno = saved_errno;
    return result;
}

// gevent puts a function of its own in the place of _shutdown().
PyObject *
_PyGraceful_ShutDownThreads(PyObject *threading)
{
    if (_PyGraceful_Signal() == 0) {
        PyObject *result = PyObject_CallMethod(threading, "_shutdown", NULL);
        if (!_PyGraceful_IsTerminated(_PyThreadState_GET()->current_exception))
        {
            return result;
        }
        PyErr_Clear();
    }
    return PyObject_CallMethod(threading, "_terminate", NULL);
}

int
_PyGraceful_BeforeExec(void)
{
    if (_PyInterrupt_Fence(_PyFence_EXEC) < 0) {
        return -1;
    }
    return _PyGraceful_Signal() != 0 ? _PyGraceful_Raise() : 0;
}

int
_PyGraceful_Rescue(void)
{
    if (_PyInterrupt_Rescue()) {
        return 1;
    }
    // With nothing left to unwind, it has done its work.
    if (_PyGraceful_IsTerminated(_PyThreadState_GET()->current_exception)) {
        PyErr_Clear();
        return 1;
    }
    return 0;
}
