#ifndef Py_INTERNAL_GRACEFUL_H
#define Py_INTERNAL_GRACEFUL_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_cleanup.h"

/* Graceful mode: termination unwinds, and interrupts settle.  The third part,
   that deadlines stay deadlines, is a line of Python/rule.c.

   Python/graceful_signals.c follows a termination from the signal to the
   death, and says where each of the other files comes in. */

static inline int
_PyGraceful_IsEnabled(const PyInterpreterState *interp)
{
    return interp->cleanup.settler != NULL;
}


/* Settling: Python/graceful_settle.c and graceful_postpone.c */

extern const _PySettler _PyGraceful_Settler;

// The handler of a signal is due.  Return 1 if it has been put off.
extern int _PyGraceful_Postpone(PyThreadState *tstate, int signum,
                                PyObject *handler);


/* From the signal to the death: Python/graceful_signals.c */

// What a thread is summoned for; see _PyInterrupt_Summon().
enum { _PyGraceful_TOLD = 1, _PyGraceful_LAST_CALL = 2 };

// Take over SIGTERM and SIGHUP where they have their default action, or give
// them back.
extern void _PyGraceful_CatchSignals(int enabled);

// The program has set the action of a signal.
extern void _PyGraceful_ActionChanged(int signum);

// Is this our handler, which the program sees as the default action?
extern int _PyGraceful_IsHandler(PyOS_sighandler_t handler);

// Bracket a library's call that installs handlers only over the default
// action.  Such a handler then has the last word, after the unwinding.
PyAPI_FUNC(void) _PyGraceful_LendSignals(int is_lent);

// This process works for its parent, which counts on SIGTERM to end it soon.
extern void _PyGraceful_BecomeWorker(void);

extern void _PyGraceful_ResetSignals(void);

// Return the signal that is terminating the process, or 0.
PyAPI_FUNC(int) _PyGraceful_Signal(void);

// The main thread has answered its summons, and need not be woken.
extern void _PyGraceful_Answered(int summons);

// Return infinity before last call.  After it, return the seconds until that
// share of the time up to the kill has gone.
extern double _PyGraceful_TimeToWait(double share);

// The process is about to exit.  If a signal is terminating it, die by that.
extern void _PyGraceful_Die(void);


/* signal.Terminated: Python/graceful_exception.c */

// Return a borrowed reference to it, or NULL on error.
extern PyObject *_PyGraceful_TerminatedType(PyInterpreterState *interp);

// Raise it, and return -1.
extern int _PyGraceful_Raise(void);

// Is the process terminating, and is `exception`, which may be NULL, that?
PyAPI_FUNC(int) _PyGraceful_IsTerminated(PyObject *exception);


/* What a forked child owns: Python/graceful_fork.c */

struct _PyEdge;

extern void _PyGraceful_NoteBirth(void);
extern void _PyGraceful_AfterFork(PyThreadState *tstate);

// The thread has been told to terminate, or has come to an edge since.  If its
// parent's cleanup is next, end the process.
extern void _PyGraceful_GuardInherited(PyThreadState *tstate,
                                       const struct _PyEdge *edge);

// The interpreter is about to be finalized, with all that it has inherited.
extern void _PyGraceful_BeforeFinalizing(PyThreadState *tstate);


/* Unwinding a thread: Python/graceful_unwind.c */

extern int _PyGraceful_Answer(PyThreadState *tstate, int summons);

// Raise Terminated in `frame` if a loop that it is in now goes round again.
extern void _PyGraceful_WatchLoop(PyThreadState *tstate,
                                  struct _PyInterpreterFrame *frame);

// Wait for the other threads, or if terminating, stop them.
extern PyObject *_PyGraceful_ShutDownThreads(PyObject *threading);

// _PyInterrupt_Fence(_PyFence_EXEC), which a terminating process never passes.
extern int _PyGraceful_BeforeExec(void);

// C code is about to print or drop the raised exception.  Return 1 if that has
// been taken care of.
extern int _PyGraceful_Rescue(void);


/* Streams and files during termination: Python/graceful_streams.c */

// Is the caller closing something because termination has cut its use short,
// rather than because the program has said so?
extern int _PyGraceful_IsAbandoning(void);

// The main thread has unwound.
extern void _PyGraceful_SetUnwound(void);

// Write to a stream that may never be read again.  Return the number of bytes
// that were written or dropped, or -1 to leave it to the caller.
extern Py_ssize_t _PyGraceful_Write(int fd, const char *data, size_t size);

// Should a write that has failed with `error` count as done?
extern int _PyGraceful_ForgivesWrite(int fd, int error);

// Take the lock of a buffered stream from a thread that may never let go of
// it.  Return 1, or raise and return 0; or -1 to leave it to the caller.
extern int _PyGraceful_LockStream(PyThread_type_lock lock);


/* Children: Python/graceful_children.c */

// As kill(), but a terminating process lets a child unwind before SIGKILL.
extern int _PyGraceful_Kill(pid_t pid, int signum);

// As system(), but SIGTERM ends the wait.  Return -1 if that raises.
extern long _PyGraceful_System(const char *command);


/* The switch, and what Lib/_graceful.py calls: Python/graceful.c */

// This leaves the signals alone.  Return -1 on error, which switching off
// never is.
extern int _PyGraceful_Configure(PyInterpreterState *interp, int enabled);

extern PyMethodDef _PyGraceful_Methods[];

#endif /* !Py_INTERNAL_GRACEFUL_H */
