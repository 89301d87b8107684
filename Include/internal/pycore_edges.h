#ifndef Py_INTERNAL_EDGES_H
#define Py_INTERNAL_EDGES_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_regions.h"
#include "pycore_stacks.h"

/* Edges: the points at which what encloses a frame changes.

   A region is left at a mark, or by an exception.  At either the eval loop
   tests one word, `watchers`, and goes on if it is zero.  Otherwise it calls
   this layer, which tells the thread's subscribers.

   Some holds end at neither, as when a finalizer returns.  For those a
   subscriber sets the *trap*, which makes edges of calls and returns. */

// The kinds of marks are kinds of edges too.
enum {
    _PyEdge_UNWIND = 8,     // The exception is the one being handled.
    _PyEdge_CALL,
    _PyEdge_RETURN,
    _PyEdge_INSTRUCTION,
};

typedef struct _PyEdge {
    int kind;
    _PyInterpreterFrame *frame;
    int index;              // The frame's instruction.
    int from;               // The positions before and after an unwinding;
    int to;                 // for a mark, only the latter.
    int handler;            // Where an unwinding takes the frame, or -1.
    int is_leaving;         // The frame is about to end.
    PyObject *callable;     // For a call.
    PyObject *handled;      // What an unwinding frame was handling, or NULL.
} _PyEdge;

// Subscribers are told in this order, until one raises and returns -1.  The
// last hears of every unwinding, with whatever exception the others have left.
enum {
    _PyEdges_FOR_HOOK,
    _PyEdges_FOR_INTERRUPT,
    _PyEdges_FOR_TASK,
    _PyEdges_FOR_TERMINATION,
};

// Set a subscriber of this thread, or clear it with NULL.
extern void _PyEdges_Subscribe(PyThreadState *tstate, int slot,
                               _PyEdgeSubscriber subscriber);

// Return a query for the holds that remain past an edge.
static inline _PyHoldsQuery
_PyEdges_Query(const _PyEdge *edge)
{
    return (_PyHoldsQuery){
        .moment = (edge->kind == _PyEdge_UNWIND ? _PyStacks_UNWINDING
                                                : _PyStacks_STEPPING),
        .position = edge->to,
        .is_leaving = edge->is_leaving,
    };
}

// Return the instruction to show the program for an edge: one with a line.
extern _Py_CODEUNIT *_PyEdges_Shown(const _PyEdge *edge);


/* From the eval loop: Python/edges.c */

// `frame` is at a mark.  Return -1 on error, or else 0.
extern int _PyEdges_AtMark(PyThreadState *tstate, _PyInterpreterFrame *frame);

// The raised exception is about to be unwound from the code unit `index`.
// It may be replaced.
extern void _PyEdges_AtUnwind(PyThreadState *tstate,
                              _PyInterpreterFrame *frame, int index);

extern int _PyEdges_AtTrap(PyThreadState *tstate, _PyInterpreterFrame *frame,
                           int event, PyObject *callable);

// `frame` is at one of sys.monitoring's events, whose argument is `arg`.
static inline int
_PyEdges_AtEvent(PyThreadState *tstate, _PyInterpreterFrame *frame, int event,
                 PyObject *arg)
{
    if (_PyCleanup_Thread(tstate)->trapped == NULL) {
        return 0;
    }
    return _PyEdges_AtTrap(tstate, frame, event, arg);
}


/* The trap: Python/edges_trap.c */

// Trap the calls and returns of the code that is on the stack now, and if
// `stepwise` each of its instructions.
extern void _PyEdges_SetTrap(PyThreadState *tstate, int stepwise);
// Do that to one more code object.
extern void _PyEdges_TrapCode(PyThreadState *tstate, PyCodeObject *code,
                              int stepwise);
extern void _PyEdges_RemoveTrap(PyThreadState *tstate);

#endif /* !Py_INTERNAL_EDGES_H */
