#ifndef Py_INTERNAL_STACKS_H
#define Py_INTERNAL_STACKS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_cleanup.h"
#include "pycore_frame.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()

/* Stacks: what the frames of a thread, or of a chain of awaits, add up to.

   A *hold* is anything that can make an interrupt or a cancellation wait: a
   region, a handler, a gap, a role, a block or a scope.  This layer finds the
   kinds of hold that are present.  How long each may hold is not its concern.

   Holds have an age.  The interpreter has a logical clock, and something that
   may interrupt later takes a *stamp*: a reading of that clock, which is also
   written on the holds that have begun.  Asked about the holds since a stamp,
   this layer leaves those out. */

// Each kind has its own row in Python/rule.c, or else says what sets it apart.
enum {
    // A "finally", an exit, a handler that re-raises, or a function that gives
    // something back.
    _PyHold_CLEANUP = 1 << 0,
    _PyHold_BLOCK = 1 << 1,         // uninterruptible(); no deadline cuts it.
    _PyHold_CALLBACK = 1 << 2,      // A finalizer, or the like.
    _PyHold_TEARDOWN = 1 << 3,      // A test's; it holds only a stop.
    _PyHold_ENTER = 1 << 4,         // Or a library function that acquires.
    _PyHold_GUARDED_ENTER = 1 << 5, // The same, in a guard of its own.
    _PyHold_EXPRESSION = 1 << 6,    // That of a with-item.
    _PyHold_RETRY = 1 << 7,
    _PyHold_STEP = 1 << 8,          // A gap, between two of its steps.
    _PyHold_GAP = 1 << 9,           // A step's other code, or a tracer's.
    _PyHold_STARTER = 1 << 10,      // A function that starts a process.
    _PyHold_RECEIVE = 1 << 11,      // One that takes what a system call gives.
    _PyHold_SWALLOWER = 1 << 12,    // One that would swallow an Exception.
    _PyHold_ACLOSE = 1 << 13,       // A function's or a generator's aclose().
};

// What the current frame is doing while its thread is asked about.
typedef enum {
    _PyStacks_IN_INSTRUCTION,
    _PyStacks_STEPPING,     // It is between instructions.
    _PyStacks_UNWINDING,    // An exception is taking it to `position`.
} _PyStacksMoment;

typedef struct {
    int kinds;              // Look only for these.
    int foremost;           // Prefer these in naming the holder.
    uint64_t since;         // A stamp, or 0.
    // A gap does not lead out of a "try" that would catch this.
    PyObject *exception;
    _PyStacksMoment moment;
    int position;
    // If not NULL, this frame's callers do not count.
    const _PyInterpreterFrame *outermost;
    int is_leaving;         // The current frame ends, and with it its role.
} _PyHoldsQuery;

typedef struct {
    int kinds;
    int shadowed;       // Something lets interrupts through the outer frames.
    int unmarked;       // One of the holds can end without passing an edge.
    int by_role;        // One lasts as long as its frame.
    int count;          // Of regions, handlers, roles and frames with blocks.
    int awaits_work;    // The chain waits for the program's real work...
    int awaits_turn;    // ...or for a lock, or the like.
    int may_time_out;   // It is in a "with" that is inside what holds.
    int is_partial;     // The query's outermost frame is not on the stack.
    // The outermost frame that has a hold, and the outermost such coroutine.
    _PyInterpreterFrame *holder;
    _PyInterpreterFrame *coroutine;
    uint64_t scope;     // When the outermost scope that holds began, or 0.
} _PyHolds;


// Return the nearest complete frame that called `frame`, or NULL.
static inline _PyInterpreterFrame *
_PyStacks_Caller(const _PyInterpreterFrame *frame)
{
    return _PyFrame_GetFirstComplete(frame->previous);
}

// Return a new reference to the object of `frame`, or NULL with no exception.
static inline PyFrameObject *
_PyStacks_ObjectOf(_PyInterpreterFrame *frame)
{
    PyObject *raised = PyErr_GetRaisedException();
    PyFrameObject *object = frame ? _PyFrame_GetFrameObject(frame) : NULL;
    PyErr_SetRaisedException(raised);
    return (PyFrameObject *)Py_XNewRef(object);
}

// Is `frame` that of an asynchronous generator whose aclose() has begun?
static inline int
_PyStacks_IsClosing(_PyInterpreterFrame *frame)
{
    return (frame->owner == FRAME_OWNED_BY_GENERATOR
            && _PyFrame_GetCode(frame)->co_flags & CO_ASYNC_GENERATOR
            && ((PyAsyncGenObject *)_PyFrame_GetGenerator(frame))->ag_closed);
}


/* Adding up: Python/stacks_holds.c.  No exception may be raised. */

// Return the position of the instruction that `frame` is at.
extern int _PyStacks_Position(_PyInterpreterFrame *frame);

// Is `frame` on a stack: neither finished nor suspended?
extern int _PyStacks_IsRunning(_PyInterpreterFrame *frame);

// Is `frame` that of a coroutine, or of a generator that one awaits?
extern int _PyStacks_IsInTask(_PyInterpreterFrame *frame);

// Return the outermost frame of the task that is running, or NULL.
extern _PyInterpreterFrame *_PyStacks_TaskRoot(PyThreadState *tstate);

// Is the current frame between two instructions?
extern int _PyStacks_IsStepping(PyThreadState *tstate,
                                const _PyHoldsQuery *query);

// Return the holds of one complete frame.
extern _PyHolds _PyStacks_FrameHolds(PyThreadState *tstate,
                                     _PyInterpreterFrame *frame,
                                     const _PyHoldsQuery *query);

extern _PyHolds _PyStacks_ThreadHolds(PyThreadState *tstate,
                                      const _PyHoldsQuery *query);

// Return the holds of a suspended generator or coroutine, and of all that it
// delegates to.
extern _PyHolds _PyStacks_ChainHolds(PyThreadState *tstate,
                                     PyObject *generator,
                                     const _PyHoldsQuery *query);

// inspect.getcleanupdepth(), of a frame and its callers or of a chain.
extern int _PyStacks_Depth(PyThreadState *tstate, _PyInterpreterFrame *frame);
extern int _PyStacks_ChainDepth(PyThreadState *tstate, PyObject *generator);


/* Chains of awaits: Python/stacks_chain.c */

// Return the first unfinished generator in the chain of `op`, or NULL.
extern PyGenObject *_PyStacks_FirstLink(PyObject *op);
// Return the next, or NULL, and release `link`.
extern PyGenObject *_PyStacks_NextLink(PyGenObject *link);

// Return a list of the chain's frames, outermost first.
extern PyObject *_PyStacks_ChainFrames(PyObject *generator);

// throw() and close() pass through a generator's frame without putting it on
// the stack.  With safe interrupts on these do, so that its holds count.
static inline int
_PyStacks_BeginPassing(PyGenObject *generator)
{
    _PyInterpreterFrame *frame = (_PyInterpreterFrame *)generator->gi_iframe;
    PyThreadState *tstate = _PyThreadState_GET();
    if (!_PyCleanup_IsSafe(tstate->interp)) {
        return 0;
    }
    frame->previous = tstate->current_frame;
    tstate->current_frame = frame;
    return 1;
}

static inline void
_PyStacks_EndPassing(PyGenObject *generator, int begun)
{
    _PyInterpreterFrame *frame = (_PyInterpreterFrame *)generator->gi_iframe;
    if (begun) {
        _PyThreadState_GET()->current_frame = frame->previous;
        frame->previous = NULL;
    }
}


/* Scopes: Python/stacks_scopes.c

   A scope records that C code is doing something on top of a frame.  Scopes
   are tied to frames, and kept off the C stack, because a greenlet switch
   replaces both: a scope applies only while its frame is on the stack. */

enum {
    _PyScope_HOOK = 1,          // Running the cleanup hook.
    _PyScope_CALLBACK = 2,      // Running a finalizer, or the like.
    _PyScope_EVAL_BREAKER = 3,  // The frame is between two instructions.
    _PyScope_SIGNAL = 4,        // Running a signal's handler.
};

// Return 0, with no exception set, if there is no memory for the scope.
extern int _PyStacks_EnterScope(PyThreadState *tstate, int kind);
extern void _PyStacks_ExitScope(PyThreadState *tstate, int kind);

// Return when the latest such scope on `frame`, which may be NULL, began; or
// 0.
extern uint64_t _PyStacks_ScopeOn(PyThreadState *tstate,
                                  const _PyInterpreterFrame *frame, int kind);
extern int _PyStacks_IsScopeOpen(PyThreadState *tstate, uint64_t began);
extern void _PyStacks_ClearScopes(PyThreadState *tstate);

// Bracket a callback whose errors are swallowed, and the reporting of them.
static inline int
_PyStacks_BeginCallback(void)
{
    PyThreadState *tstate = _PyThreadState_GET();
    return (_PyCleanup_IsSafe(tstate->interp)
            && _PyStacks_EnterScope(tstate, _PyScope_CALLBACK));
}

static inline void
_PyStacks_EndCallback(int begun)
{
    if (begun) {
        _PyStacks_ExitScope(_PyThreadState_GET(), _PyScope_CALLBACK);
    }
}


/* Notes on frames: Python/stacks_notes.c */

static inline uint64_t
_PyStacks_Tick(PyInterpreterState *interp)
{
    return _Py_atomic_add_uint64(&interp->cleanup.clock, 1) + 1;
}

// Stamp the holds on this thread's stack.  This never fails.
extern uint64_t _PyStacks_Stamp(PyThreadState *tstate);
// Stamp only those of the running coroutine, and of all that await it.  Return
// 0 if none is running.
extern uint64_t _PyStacks_StampCoroutines(PyThreadState *tstate);

// A frame has left the regions that are not in `position`.
extern void _PyStacks_Unstamp(PyInterpreterState *interp,
                              _PyInterpreterFrame *frame, int position);

// The frame of a frame object has finished.
extern void _PyStacks_Forget(PyInterpreterState *interp, PyFrameObject *frame);

// A bookmark is the index of one of a frame's instructions, kept until the
// frame ends.  Python/graceful_unwind.c and graceful_fork.c say what for.
enum {
    _PyBookmark_PASSED,
    _PyBookmark_LOOP,       // These are counted, in `loop_bookmarks`.
    _PyBookmark_FORK,
    _PyBookmark_GUARD,
    _PyBookmark_KINDS
};

// An index of -1 means none.  These never fail.
extern void _PyStacks_SetBookmark(PyInterpreterState *interp,
                                  _PyInterpreterFrame *frame, int kind,
                                  int index);
extern int _PyStacks_Bookmark(PyInterpreterState *interp,
                              const _PyInterpreterFrame *frame, int kind);

extern int _PyStacks_InitNotes(PyInterpreterState *interp);
extern void _PyStacks_ClearNotes(PyInterpreterState *interp);

typedef struct {
    int is_old;         // The frame itself had begun by the stamp.
    int old_levels;     // So had this many of its regions and handlers.
    int is_blocked;     // Its innermost block is a younger uninterruptible().
    int shadows;        // It is an interruptible()...
    int floor;          // ...inside this many regions and handlers.
} _PyFrameNote;

extern _PyFrameNote _PyStacks_ReadNote(PyInterpreterState *interp,
                                       _PyInterpreterFrame *frame,
                                       uint64_t since);

// Count the frame's uninterruptible() blocks inside its last interruptible(),
// and set `shadows` and `floor` for that.
extern int _PyStacks_CountBlocks(PyInterpreterState *interp,
                                 _PyInterpreterFrame *frame,
                                 _PyFrameNote *note);

// A manager's list of the blocks that are open on it.
typedef struct _PyBlock *_PyBlockList;

// `floor` is as above, or -1 for an uninterruptible() block.
extern int _PyStacks_OpenBlock(PyInterpreterState *interp,
                               _PyInterpreterFrame *frame, _PyBlockList *list,
                               int floor);
// Close the one that is innermost on this stack, or else the last to open.
extern void _PyStacks_CloseBlock(PyThreadState *tstate, _PyBlockList *list);
// The manager is gone; its blocks last as long as their frames.
extern void _PyStacks_DisownBlocks(PyInterpreterState *interp,
                                   _PyBlockList *list);


/* uninterruptible() and interruptible(): Python/stacks_blocks.c */

extern PyType_Spec _PyUninterruptible_Spec;
extern PyType_Spec _PyInterruptible_Spec;

#endif /* !Py_INTERNAL_STACKS_H */
