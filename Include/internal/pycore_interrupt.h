#ifndef Py_INTERNAL_INTERRUPT_H
#define Py_INTERNAL_INTERRUPT_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_hold_rule.h"

/* Safe interrupts.  Python/interrupt.c opens with the design. */

// The eval breaker's last free bit: this thread has a reason to poll.
#define _PY_INTERRUPT_POLL_BIT (1U << 7)

static inline PyTime_t
_PyInterrupt_Now(void)
{
    PyTime_t time;
    (void)PyTime_MonotonicRaw(&time);
    return time;
}

// A *stop* is an interrupt whose exception is no Exception.
static inline int
_PyInterrupt_IsStop(PyObject *exception)
{
    return !PyErr_GivenExceptionMatches(exception, PyExc_Exception);
}


/* Waking a blocked thread: Python/interrupt_timer.c */

// Wake this thread from any system call at `when`, and keep at it.  Return 0
// if that cannot be arranged.
extern int _PyInterrupt_SetTimer(_PyCleanupThreadState *thread, PyTime_t when);
extern void _PyInterrupt_RemoveTimer(_PyCleanupThreadState *thread);

// These two are async-signal-safe.  Wake a thread, once.
extern void _PyInterrupt_Wake(const PyThreadState *tstate);
// Wake the main thread's event loop, which has let an EINTR pass.
extern void _PyInterrupt_WakeLoop(void);


/* Telling the terminal of a slow wait: Python/interrupt_notice.c */

extern void _PyInterrupt_NoticeAt(PyTime_t when);
extern void _PyInterrupt_CancelNotice(void);


/* An interrupt's __context__: Python/interrupt_context.c */

// Set the exception `earlier` as the ultimate context of `later`.
extern void _PyInterrupt_Chain(PyObject *later, PyObject *earlier);

// Undo the implicit chaining done when `interrupt` was raised: the exception
// being handled now may be long gone when it is delivered.
extern void _PyInterrupt_Unchain(PyObject *interrupt);

// Is this a Ctrl-C, and is the thread still dealing with an earlier one?
extern int _PyInterrupt_IsRepeat(PyThreadState *tstate, PyObject *interrupt,
                                 int signum);


/* Hold or deliver: Python/interrupt_verdict.c.  No exception may be raised. */

typedef struct {
    _PyHolds holds;         // Those of the thread's stack.
    int deciding;           // The kinds that its limit comes from.
    int is_parked;          // Its coroutine is suspended.
    PyTime_t deadline;
} _PyInterruptVerdict;

extern PyTime_t _PyInterrupt_After(PyTime_t start, double seconds);

// `query` says what the current frame is doing, and so picks the column of the
// rule if `column` is _PyHold_WHILE_RUNNING.
extern _PyInterruptVerdict _PyInterrupt_Decide(
    PyThreadState *tstate, _PyHeldInterrupt *held, _PyHoldsQuery query,
    _PyHoldColumn column, PyTime_t now);

// Note a verdict to hold, and say whether it still stands.
extern void _PyInterrupt_Remember(PyThreadState *tstate,
                                  _PyHeldInterrupt *held,
                                  const _PyInterruptVerdict *verdict);
extern int _PyInterrupt_VerdictStands(PyThreadState *tstate,
                                      const _PyHeldInterrupt *held,
                                      _PyHoldsQuery query);


/* Arriving, waiting and leaving: Python/interrupt.c */

// The raised exception is an interrupt, from the signal `signum` unless that
// is 0.  Return 0 if it is now held, or -1.
extern int _PyInterrupt_Arrive(PyThreadState *tstate, int signum,
                               _PyInterruptSource source);

// The same, but nothing may hold it.  Return -1.
extern int _PyInterrupt_BreakThrough(PyThreadState *tstate);

// Let whatever the running signal handler raises get through.
extern void _PyInterrupt_Force(PyThreadState *tstate);

// An interrupt whose source `is_deferred` stands in for a message to an event
// loop, in case that does not turn within the patience.  Take it back, and
// return whether it was still held.
extern int _PyInterrupt_Withdraw(PyThreadState *tstate);

// C code is about to print or drop the raised exception.  If that is a stop,
// hold it until that code has returned, and return 1.
PyAPI_FUNC(int) _PyInterrupt_Rescue(void);

// Bring _PY_INTERRUPT_POLL_BIT up to date.
extern void _PyInterrupt_UpdateBreaker(PyThreadState *tstate);

// These raise the held interrupt, and return -1, if its time has come.
// `column` is as for _PyInterrupt_Decide().
extern int _PyInterrupt_PollHeld(PyThreadState *tstate, _PyHoldColumn column);
// The current thread is about to wait for a lock, or to sleep.
PyAPI_FUNC(int) _PyInterrupt_PollBeforeWait(void);
extern int _PyInterrupt_PollBeforeSleep(void);

// Raise the held interrupt whatever holds it, and return -1.
extern int _PyInterrupt_Deliver(PyThreadState *tstate);

// The thread is letting go of the GIL, so it may be about to block.
extern void _PyInterrupt_BeforeBlocking(PyThreadState *tstate);

// Report the held interrupt as unraisable: no code is left to raise it in.
extern void _PyInterrupt_Report(PyThreadState *tstate);
extern void _PyInterrupt_ClearThread(PyThreadState *tstate);
extern void _PyInterrupt_AfterFork(PyThreadState *tstate);


/* Sources: Python/interrupt_sources.c */

// Call a signal's handler.  Return None if what it raised is now held.
extern PyObject *_PyInterrupt_CallHandler(PyThreadState *tstate, int signum,
                                          PyObject *handler, PyObject *args);

// The raised exception is from PyThreadState_SetAsyncExc().  Return 0 if it is
// now held, or -1.
extern int _PyInterrupt_AsyncArrived(PyThreadState *tstate);

// Take such an exception back from any thread.
static inline void
_PyInterrupt_WithdrawAsync(PyThreadState *tstate)
{
    _Py_atomic_store_int(&_PyCleanup_Thread(tstate)->held.is_withdrawn, 1);
}

// Have a thread call the interpreter's `answer` at its next poll, with the
// union of the bits that it was summoned with.  This is async-signal-safe.
extern void _PyInterrupt_Summon(PyThreadState *tstate, int summons);

// The current thread has sent a signal, which may have been to itself.
extern void _PyInterrupt_SignalSent(int signum);

// One of the timers of setitimer() has been set; `which` is its ITIMER_*.
extern void _PyInterrupt_TimerSet(int which, double seconds);

// Raise an interrupt, and return -1, if one is due.
extern int _PyInterrupt_Poll(PyThreadState *tstate);

// Serve the eval breaker with `handle`, then poll.
extern int _PyInterrupt_HandlePending(PyThreadState *tstate,
                                      int (*handle)(PyThreadState *));


/* Where settling ends: Python/interrupt_fences.c, which has the table. */

typedef enum {
    _PyFence_RESULT,
    _PyFence_STATUS,
    _PyFence_START,
    _PyFence_EXEC,
    _PyFence_END,
    _PyFence_SIGNALS,
    _PyFence_TASK,
    _PyFence_CATCHER,
} _PyFence;

// The current thread is at a fence.  Return -1 if that raises an interrupt.
PyAPI_FUNC(int) _PyInterrupt_Fence(_PyFence fence);

// A read from `fd`, or any call, has returned end of file or failed with
// `error`.  If the signal may have caused that, it is a fence.
PyAPI_FUNC(int) _PyInterrupt_FenceAtEnd(int fd);
extern int _PyInterrupt_FenceAtError(int error);

#endif /* !Py_INTERNAL_INTERRUPT_H */
