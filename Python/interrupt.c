/* Safe interrupts.

   The goal: an exception from a signal handler, or from
   PyThreadState_SetAsyncExc(), never cuts cleanup short, and a program can
   still always be stopped.

   Blocking signals during cleanup would cost system calls in every "with", and
   would delay handlers that raise nothing.  Running the handler later would
   run it twice or out of order.  Keeping a counter would slow every region
   down, and go wrong at every yield and greenlet switch.

   So nothing at all happens until a handler has run and raised.  Only then is
   the stack judged (interrupt_holds.c).  If something on it holds interrupts,
   the exception is put aside, and the thread *polls*, that is, judges again:

   - at the edges of regions, which is where it is normally delivered;
   - wherever the eval breaker or signals are checked;
   - before each call, if what holds it can end without passing an edge, as a
     finalizer or a generator that yields does (interrupt_trap.c);
   - when the grace period ends, even in a system call (interrupt_timer.c).

   The holes that remain are listed in Doc/epilogue/interrupts.rst. */

#include "Python.h"
#include "pycore_call.h"        // _PyObject_Call()
#include "pycore_ceval.h"       // _Py_set_eval_breaker_bit()
#include "pycore_fileutils.h"   // _Py_write_noraise()
#include "pycore_interrupt.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()

#ifdef HAVE_UNISTD_H
#  include <unistd.h>           // isatty()
#endif

#define NOTICE_DELAY 0.5
#define NOTICE \
    "\nCleanup is running; press Ctrl-C again to force it to stop.\n"
#define STDERR 2

static PyTime_t
now(void)
{
    PyTime_t time;
    (void)PyTime_MonotonicRaw(&time);
    return time;
}

static PyTime_t
after(double seconds)
{
    // Thirty years stand for ever, and keep clear of overflow.
    return seconds > 1e9 ? PyTime_MAX : now() + (PyTime_t)(seconds * 1e9);
}

static void
set_timer(_PyCleanupThreadState *thread)
{
    if (thread->notice_time < thread->deadline) {
        _PyInterrupt_SetTimer(thread, thread->notice_time, 0);
    }
    else if (thread->deadline != PyTime_MAX) {
        _PyInterrupt_SetTimer(thread, thread->deadline, 1);
    }
}

// Stop holding the interrupt, and return it.
static PyObject *
take(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    PyObject *interrupt = thread->held;
    assert(interrupt != NULL);
    thread->held = NULL;
    _Py_unset_eval_breaker_bit(tstate, _PY_INTERRUPT_HELD_BIT);
    _PyCleanup_AddWatchers(tstate->interp, -1);
    _PyInterrupt_RemoveTimer(thread);
    _PyInterrupt_RemoveTrap(tstate);
    Py_CLEAR(thread->holder);   // Last, because it can run finalizers.
    return interrupt;
}

// Raise the held interrupt, in the context of the exception being handled.
static int
deliver(PyThreadState *tstate)
{
    PyObject *interrupt = take(tstate);
    PyObject *handled = PyErr_GetHandledException();
    if (handled != NULL) {
        _PyCleanup_Chain(interrupt, handled);
        Py_DECREF(handled);
    }
    PyErr_SetRaisedException(interrupt);
    return -1;
}

static int
get_through(PyThreadState *tstate)
{
    _PyInterrupt_Force(tstate);
    return deliver(tstate);
}

void
_PyInterrupt_Force(PyThreadState *tstate)
{
    _PyCleanup_Thread(tstate)->forced++;
}

// Does the frame that held the interrupt last time still hold it?  Asking that
// first keeps a deep stack from being walked at every poll.
static int
holder_still_holds(PyThreadState *tstate)
{
    const _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->holder == NULL
        || thread->holder_context != tstate->context_ver  // Another greenlet.
        || _Py_atomic_load_int_relaxed(
            &tstate->interp->cleanup.interruptible_generators) > 0)
    {
        return 0;
    }
    _PyInterpreterFrame *frame = thread->holder->f_frame;
    if (frame == tstate->current_frame
        || frame->owner == FRAME_OWNED_BY_FRAME_OBJECT
        || (frame->owner == FRAME_OWNED_BY_GENERATOR
            && _PyFrame_GetGenerator(frame)->gi_frame_state
               != FRAME_EXECUTING))
    {
        return 0;
    }
    _PyFrameHolds holds = _PyInterrupt_HoldsOf(
        tstate->interp, frame, _PyCleanup_FramePosition(frame));
    return holds.in_setup || holds.depth > holds.floor;
}

static void
remember(PyThreadState *tstate, _PyInterruptVerdict verdict)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (!verdict.will_poll) {
        _PyInterrupt_SetTrap(tstate);
    }
    PyFrameObject *holder = NULL;
    if (verdict.holder != NULL) {
        holder = _PyFrame_GetFrameObject(verdict.holder);
        PyErr_Clear();  // It is only a cache.
    }
    thread->holder_context = tstate->context_ver;
    Py_XSETREF(thread->holder, (PyFrameObject *)Py_XNewRef(holder));
}

int
_PyInterrupt_PollUnwinding(PyThreadState *tstate, int position)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->held == NULL || tstate->current_exception != NULL) {
        return 0;
    }
    PyTime_t time = now();
    if (time >= thread->deadline || !_PyInterrupt_IsEnabled(tstate->interp)) {
        return get_through(tstate);
    }
    if (!holder_still_holds(tstate)) {
        _PyInterruptVerdict verdict = _PyInterrupt_Judge(tstate, position, 0);
        if (!verdict.held) {
            return deliver(tstate);
        }
        remember(tstate, verdict);
    }
    if (thread->held != NULL && time >= thread->notice_time) {
        thread->notice_time = PyTime_MAX;
        (void)_Py_write_noraise(STDERR, NOTICE, strlen(NOTICE));
        set_timer(thread);
    }
    return 0;
}

int
_PyInterrupt_Poll(PyThreadState *tstate)
{
    return _PyInterrupt_PollUnwinding(tstate, -1);
}

int
_PyInterrupt_PollBeforeWait(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (tstate == NULL || _PyCleanup_Thread(tstate)->held == NULL
        || _PyInterrupt_Judge(tstate, -1, 1).by_cleanup)
    {
        return 0;
    }
    return get_through(tstate);
}

// Undo the implicit chaining done when `interrupt` was raised: the exception
// being handled now may be long gone when it is delivered.
static void
unchain(PyObject *interrupt)
{
    PyObject *handled = PyErr_GetHandledException();
    PyObject *link = interrupt;
    for (int i = 0; handled != NULL && link != NULL && i < 1000; i++) {
        PyObject *context = ((PyBaseExceptionObject *)link)->context;
        if (context == handled) {
            PyException_SetContext(link, NULL);
            break;
        }
        link = context;
    }
    Py_XDECREF(handled);
}

// The raised exception has arrived while another interrupt is held.
static void
second_gets_through(PyThreadState *tstate)
{
    PyObject *second = PyErr_GetRaisedException();
    (void)get_through(tstate);
    PyObject *first = PyErr_GetRaisedException();
    if (first != second) {
        unchain(second);
        _PyCleanup_Chain(second, first);
    }
    Py_DECREF(first);
    PyErr_SetRaisedException(second);
}

int
_PyInterrupt_Arrived(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->held != NULL) {
        second_gets_through(tstate);
        return -1;
    }
    double grace = tstate->interp->cleanup.grace;
    if (!_PyInterrupt_IsEnabled(tstate->interp) || grace == 0) {
        return -1;
    }
    _PyInterruptVerdict verdict = _PyInterrupt_Judge(tstate, -1, 0);
    if (!verdict.held) {
        return -1;
    }

    int is_ctrl_c = PyErr_ExceptionMatches(PyExc_KeyboardInterrupt);
    thread->held = PyErr_GetRaisedException();
    unchain(thread->held);
    thread->deadline = after(grace);
    thread->notice_time = (is_ctrl_c && isatty(STDERR) ? after(NOTICE_DELAY)
                                                       : PyTime_MAX);
    _Py_set_eval_breaker_bit(tstate, _PY_INTERRUPT_HELD_BIT);
    _PyCleanup_AddWatchers(tstate->interp, 1);
    set_timer(thread);
    remember(tstate, verdict);
    return 0;
}

PyObject *
_PyInterrupt_CallHandler(PyThreadState *tstate, PyObject *handler,
                         PyObject *args)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    unsigned int forced = thread->forced;
    PyObject *result = _PyObject_Call(tstate, handler, args, NULL);
    // What got through inside the handler is not held again on its way out.
    if (result != NULL || (thread->forced != forced && thread->held == NULL)) {
        return result;
    }
    return _PyInterrupt_Arrived(tstate) < 0 ? NULL : Py_None;
}

int
_PyInterrupt_HandlePending(PyThreadState *tstate,
                           int (*handle)(PyThreadState *))
{
    int scoped = (_PyInterrupt_IsEnabled(tstate->interp)
                  && _PyCleanup_EnterScope(tstate,
                                           _PyCleanup_BETWEEN_INSTRUCTIONS));
    int result = handle(tstate);
    if (result == 0) {
        result = _PyInterrupt_Poll(tstate);
    }
    if (scoped) {
        _PyCleanup_ExitScope(tstate, _PyCleanup_BETWEEN_INSTRUCTIONS);
    }
    return result;
}

void
_PyInterrupt_Report(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->held == NULL) {
        return;
    }
    PyObject *raised = PyErr_GetRaisedException();
    (void)deliver(tstate);
    PyErr_FormatUnraisable("Exception ignored at the end of the thread that "
                           "was holding it");
    PyErr_SetRaisedException(raised);
}

static void
discard(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->held != NULL) {
        Py_DECREF(take(tstate));
    }
}

void
_PyInterrupt_ClearThread(PyThreadState *tstate)
{
    if (tstate == _PyThreadState_GET()) {
        _PyInterrupt_Report(tstate);
    }
    discard(tstate);    // A daemon thread, or one that fork() left behind.
}

void
_PyInterrupt_AfterFork(PyThreadState *tstate)
{
    _PyCleanup_Thread(tstate)->has_timer = 0;   // It stayed in the parent.
    discard(tstate);
}
