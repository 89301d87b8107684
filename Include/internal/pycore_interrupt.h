#ifndef Py_INTERNAL_INTERRUPT_H
#define Py_INTERNAL_INTERRUPT_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_cleanup.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()
#include "pycore_roles.h"

/* Safe interrupts.  Python/interrupt.c opens with the design. */

#define _PyInterrupt_DEFAULT_GRACE 10.0

// The eval breaker's last free bit: this thread is holding an interrupt.
#define _PY_INTERRUPT_HELD_BIT (1U << 7)


/* Holding and delivering: Python/interrupt.c */

// Call a signal handler.  Return None if what it raised is now held.
extern PyObject *_PyInterrupt_CallHandler(PyThreadState *tstate,
                                          PyObject *handler, PyObject *args);

// The raised exception is an interrupt.  Return 0 if it is now held, or -1.
extern int _PyInterrupt_Arrived(PyThreadState *tstate);

// Let whatever the running signal handler raises get through.
extern void _PyInterrupt_Force(PyThreadState *tstate);

// These raise the held interrupt, and return -1, if its time has come.
extern int _PyInterrupt_Poll(PyThreadState *tstate);
// An exception is taking the current frame to `position`.
extern int _PyInterrupt_PollUnwinding(PyThreadState *tstate, int position);
// The current thread is about to wait for a lock.  Exported for
// _multiprocessing.
PyAPI_FUNC(int) _PyInterrupt_PollBeforeWait(void);

// Serve the eval breaker with `handle`, then poll.
extern int _PyInterrupt_HandlePending(PyThreadState *tstate,
                                      int (*handle)(PyThreadState *));

// Report the held interrupt as unraisable: no code is left to raise it in.
extern void _PyInterrupt_Report(PyThreadState *tstate);
extern void _PyInterrupt_ClearThread(PyThreadState *tstate);
extern void _PyInterrupt_AfterFork(PyThreadState *tstate);


/* The switch: Python/interrupt_config.c */

static inline int
_PyInterrupt_IsEnabled(PyInterpreterState *interp)
{
    return _Py_atomic_load_int_relaxed(&interp->cleanup.safe_interrupts);
}

extern int _PyInterrupt_Configure(PyInterpreterState *interp, int enabled,
                                  double grace);
extern PyStatus _PyInterrupt_InitFromConfig(PyInterpreterState *interp);

// Bracket a finalizer, and the reporting of any error in it.
static inline int
_PyInterrupt_BeginFinalizer(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    return (_PyInterrupt_IsEnabled(tstate->interp)
            && _PyCleanup_EnterScope(tstate, _PyCleanup_IN_FINALIZER));
}

static inline void
_PyInterrupt_EndFinalizer(int begun)
{
    if (begun) {
        _PyCleanup_ExitScope(_PyThreadState_GET(), _PyCleanup_IN_FINALIZER);
    }
}


/* What holds an interrupt: Python/interrupt_holds.c */

typedef struct {
    int depth;      // Regions, handlers and blocks that hold; not setups.
    int floor;      // How many of those lie outside an interruptible block.
    int shadows;    // There is such a block: outer frames do not count.
    int in_setup;
} _PyFrameHolds;

extern _PyFrameHolds _PyInterrupt_HoldsOf(PyInterpreterState *interp,
                                          _PyInterpreterFrame *frame,
                                          int position);

typedef struct {
    int held;
    int by_cleanup;     // Not by setups alone.
    int will_poll;      // Something that holds it polls when it ends.
    _PyInterpreterFrame *holder;    // The outermost one seen, or NULL.
} _PyInterruptVerdict;

// Judge this thread's stack.  `position` is that of the current frame while it
// unwinds, and otherwise -1.  Unless `thorough`, by_cleanup may be missed.
extern _PyInterruptVerdict _PyInterrupt_Judge(PyThreadState *tstate,
                                              int position, int thorough);


/* The gap before a "try": Python/interrupt_gap.c */

typedef enum {
    _PyInterrupt_NO_GAP,
    _PyInterrupt_MAYBE_GAP,     // A branch may yet lead elsewhere.
    _PyInterrupt_GAP,
} _PyInterruptGap;

// `paused` says that the frame is serving the eval breaker.
extern _PyInterruptGap _PyInterrupt_FindGap(_PyInterpreterFrame *frame,
                                            int paused);


/* uninterruptible() and interruptible(): Python/interrupt_blocks.c */

extern PyType_Spec _PyUninterruptible_Spec;
extern PyType_Spec _PyInterruptible_Spec;

// Add the blocks that `frame` has entered to `holds`, whose depth so far is
// `regions` plus that of its role.
extern void _PyInterrupt_AddBlocks(PyInterpreterState *interp,
                                   _PyInterpreterFrame *frame, int regions,
                                   _PyFrameHolds *holds);


/* Python/interrupt_trap.c and Python/interrupt_timer.c */

extern void _PyInterrupt_SetTrap(PyThreadState *tstate);
extern void _PyInterrupt_RemoveTrap(PyThreadState *tstate);

// Wake this thread from any system call at `when`; if `insist`, keep at it.
extern void _PyInterrupt_SetTimer(_PyCleanupThreadState *thread, PyTime_t when,
                                  int insist);
extern void _PyInterrupt_RemoveTimer(_PyCleanupThreadState *thread);


/* Await chains: Python/cleanup_chain.c */

// Return a list of the frames of a suspended generator or coroutine and of
// all that it delegates to, outermost first.
extern PyObject *_PyCleanup_ChainFrames(PyObject *generator);

// Return the holds of such a chain as if it were one frame.  If `generator` is
// running in this thread, only the depth is set.
extern _PyFrameHolds _PyCleanup_ChainHolds(PyThreadState *tstate,
                                           PyObject *generator);

#endif /* !Py_INTERNAL_INTERRUPT_H */
