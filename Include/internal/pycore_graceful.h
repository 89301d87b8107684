#ifndef Py_INTERNAL_GRACEFUL_H
#define Py_INTERNAL_GRACEFUL_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_cleanup.h"

/* Graceful mode: termination unwinds, and interrupts settle.  The third part,
   that deadlines stay deadlines, is a line of Python/hold_rule.c. */


/* Settling: Python/graceful_settle.c */

extern const _PySettler _PyGraceful_Settler;


/* The process's signals: Python/graceful_signals.c */

// Take over SIGTERM and SIGHUP where they have their default action, or give
// them back.
extern void _PyGraceful_CatchSignals(int enabled);

// The program has set the action of a signal.
extern void _PyGraceful_ActionChanged(void);

extern void _PyGraceful_AfterFork(void);

// Return the signal that is terminating the process, or 0.
extern int _PyGraceful_Signal(void);

// The main thread is about to handle that signal, and need not be woken.
extern void _PyGraceful_SignalTaken(void);

// The process is about to exit.  If a signal is terminating it, die by that.
extern void _PyGraceful_Die(void);

// The signal module's own handler, which is async-signal-safe.
extern void _PySignal_Trip(int signum);


/* signal.Terminated and the switch: Python/graceful.c */

static inline int
_PyGraceful_IsEnabled(const PyInterpreterState *interp)
{
    return interp->cleanup.settler != NULL;
}

extern void _PyGraceful_Configure(PyInterpreterState *interp, int enabled);

// Return a borrowed reference to signal.Terminated, or NULL on error.
extern PyObject *_PyGraceful_TerminatedType(PyInterpreterState *interp);

// Return a borrowed reference to the handler for a signal that has arrived,
// whose handler as the program sees it is `handler`.
extern PyObject *_PyGraceful_HandlerFor(int signum, PyObject *handler);

extern PyMethodDef _PyGraceful_Methods[];

#endif /* !Py_INTERNAL_GRACEFUL_H */
