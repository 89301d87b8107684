/* A forked child cleans up only what it owns.

   It has its parent's whole stack, atexit callbacks and buffers.  On stock,
   SIGTERM keeps it from ever getting to those.  So each frame gets a bookmark
   at the fork, and a terminating child dies as it comes to a handler that
   encloses one.  A child that has swallowed the exception would come to the
   same cleanup by leaving the block, so its calls are trapped too. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_graceful.h"
#include "pycore_pylifecycle.h" // _PyAtExit_Call()

#include <poll.h>
#include <signal.h>
#include <unistd.h>
#ifdef __linux__
#  include <sys/syscall.h>
#endif

static struct {
    pid_t pid;
    pid_t session;      // This process's, when it began.
    pid_t parent;       // 0 unless it is a forked child.
    // A daemon forks twice, and it is the process between that calls setsid().
    int parent_led;
    pid_t grandparent;
    int callbacks;      // How many of atexit's are inherited.
} family;

void
_PyGraceful_NoteBirth(void)
{
    family.pid = getpid();
    family.session = getsid(0);
}

void
_PyGraceful_AfterFork(PyThreadState *tstate)
{
    _PyGraceful_ResetSignals();
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_TERMINATION, NULL);
    family.parent_led = getsid(0) != family.session;
    family.grandparent = family.parent_led ? family.parent : 0;
    family.parent = family.pid;
    _PyGraceful_NoteBirth();
    family.callbacks = tstate->interp->atexit.ncallbacks;
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyStacks_Caller(frame))
    {
        _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_FORK,
                              _PyInterpreterFrame_LASTI(frame));
    }
}

// One that has ended counts as gone, whether or not it has been waited for.
static int
has_gone(pid_t pid)
{
#ifdef SYS_pidfd_open
    struct pollfd process = {(int)syscall(SYS_pidfd_open, pid, 0), POLLIN};
    if (process.fd >= 0) {
        int has_ended = poll(&process, 1, 0) == 1;
        close(process.fd);
        return has_ended;
    }
#endif
    return kill(pid, 0) < 0 && errno == ESRCH;
}

// A daemon has taken its parent's place, and owns all that it has.
static int
has_inherited(void)
{
    if (family.parent == 0 || getppid() == family.parent) {
        return family.parent != 0;
    }
    if (family.parent_led) {
        return family.grandparent != 0 && !has_gone(family.grandparent);
    }
    return getsid(0) == family.session;
}

static void
finish(PyThreadState *tstate)
{
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_TERMINATION, NULL);
    PyErr_Clear();
    PyObject *module = tstate->interp->cleanup.graceful_module;
    Py_XDECREF(PyObject_CallMethod(module, "stop_threads", NULL));
    PyErr_Clear();
    // They are leaked, since releasing them could run the parent's finalizers.
    struct atexit_state *state = &tstate->interp->atexit;
    for (int i = 0; i < Py_MIN(family.callbacks, state->ncallbacks); i++) {
        state->callbacks[i] = NULL;
    }
    _PyAtExit_Call(tstate->interp);
    _PyGraceful_Die();
}

static int
is_inherited(PyInterpreterState *interp, _PyInterpreterFrame *frame,
             int handler)
{
    return handler >= 0 && _PyRegions_Encloses(
        _PyFrame_GetCode(frame), handler,
        _PyStacks_Bookmark(interp, frame, _PyBookmark_FORK));
}

// Give each frame a bookmark at the parent's innermost cleanup that it is in.
static void
find_guards(PyThreadState *tstate)
{
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyStacks_Caller(frame))
    {
        int handler = _PyInterpreterFrame_LASTI(frame);
        do {
            int inner = handler;
            handler = _PyRegions_FindCleanup(_PyFrame_GetCode(frame), inner, 1);
            handler = handler == inner ? -1 : handler;
        } while (handler >= 0
                 && !is_inherited(tstate->interp, frame, handler));
        _PyStacks_SetBookmark(tstate->interp, frame, _PyBookmark_GUARD,
                              handler);
    }
}

static int
is_parents_turn(PyInterpreterState *interp, const _PyEdge *edge)
{
    _PyInterpreterFrame *frame = edge->frame;
    if (edge->is_leaving) {
        return (_PyStacks_Caller(frame) == NULL
                && _PyStacks_Bookmark(interp, frame, _PyBookmark_FORK) >= 0);
    }
    if (edge->kind == _PyEdge_UNWIND) {
        return is_inherited(interp, frame, edge->handler);
    }
    int guard = _PyStacks_Bookmark(interp, frame, _PyBookmark_GUARD);
    return (edge->kind == _PyEdge_CALL && guard >= 0
            && !_PyRegions_Encloses(_PyFrame_GetCode(frame), guard,
                                    edge->index));
}

void
_PyGraceful_GuardInherited(PyThreadState *tstate, const _PyEdge *edge)
{
    if (family.parent == 0 || tstate != _PyRuntime.main_tstate) {
        return;
    }
    if (edge == NULL) {
        // Decided once: the same signal may be about to end the parent.
        family.parent = has_inherited() ? family.parent : 0;
        find_guards(tstate);
    }
    else if (is_parents_turn(tstate->interp, edge)) {
        finish(tstate);
    }
    else if (_PyCleanup_Thread(tstate)->trapped == NULL) {
        _PyEdges_SetTrap(tstate, 0);
    }
}

void
_PyGraceful_BeforeFinalizing(PyThreadState *tstate)
{
    if (_PyGraceful_Signal() != 0 && has_inherited()) {
        finish(tstate);
    }
}
