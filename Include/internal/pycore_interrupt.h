#ifndef Py_INTERNAL_INTERRUPT_H
#define Py_INTERNAL_INTERRUPT_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_hold_rule.h"

/* Safe interrupts.  Python/interrupt.c opens with the design. */

// The eval breaker's last free bit: this thread is holding an interrupt.
#define _PY_INTERRUPT_HELD_BIT (1U << 7)


/* Waking a blocked thread: Python/interrupt_timer.c */

// Wake this thread from any system call at `when`, and keep at it.  If
// `wake_loop`, also write to the descriptor of signal.set_wakeup_fd().
extern void _PyInterrupt_SetTimer(_PyCleanupThreadState *thread, PyTime_t when,
                                  int wake_loop);
extern void _PyInterrupt_RemoveTimer(_PyCleanupThreadState *thread);
// Wake another thread, once.
extern void _PyInterrupt_Wake(const PyThreadState *tstate);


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

// `query` says what the current frame is doing.
extern _PyInterruptVerdict _PyInterrupt_Decide(
    PyThreadState *tstate, _PyHeldInterrupt *held, _PyHoldsQuery query,
    int is_locked_out, PyTime_t now);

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

// Let whatever the running signal handler raises get through.
extern void _PyInterrupt_Force(PyThreadState *tstate);

// These raise the held interrupt, and return -1, if its time has come.
extern int _PyInterrupt_PollHeld(PyThreadState *tstate);
// An interrupt that is settling can go no further: it has cut a call short, or
// the thread is about to exit, or to change a timer, a handler or its mask.
extern int _PyInterrupt_PollUnsettled(void);
// The current thread is about to wait for a lock.  Exported for
// _multiprocessing.
PyAPI_FUNC(int) _PyInterrupt_PollBeforeWait(void);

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

// Send an exception of the class `type` to a thread, even one that is blocked.
// With NULL, wake it again.  Return whether it has yet to get the exception.
extern int _PyInterrupt_Summon(PyInterpreterState *interp, unsigned long ident,
                               PyObject *type);

// The current thread has sent a signal, which may have been to itself.
extern void _PyInterrupt_SignalSent(int signum);

// One of the timers of setitimer() has been set; `which` is its ITIMER_*.
extern void _PyInterrupt_TimerSet(int which, double seconds);

// Raise an interrupt, and return -1, if one is due.
extern int _PyInterrupt_Poll(PyThreadState *tstate);

// Serve the eval breaker with `handle`, then poll.
extern int _PyInterrupt_HandlePending(PyThreadState *tstate,
                                      int (*handle)(PyThreadState *));

#endif /* !Py_INTERNAL_INTERRUPT_H */
