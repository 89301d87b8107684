#ifndef Py_INTERNAL_HOLD_RULE_H
#define Py_INTERNAL_HOLD_RULE_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_stacks.h"

/* How long each kind of hold may hold.  Interrupts and cancellation share this
   one table, which is in Python/rule.c. */

#define _PyHold_DEFAULT_GRACE 10.0
#define _PyHold_DEFAULT_PATIENCE 0.5
#define _PyHold_DEFAULT_SETTLE 0.05

// The table's columns: what is held, and what the code that holds it is doing.
typedef enum {
    _PyHold_WHILE_RUNNING,      // An interrupt.
    _PyHold_WHILE_BLOCKED,      // The same, in a system call.
    _PyHold_WHILE_LOCKED_OUT,   // The same, about to wait for a lock.
    _PyHold_WHILE_STARTING,     // The same, about to start a process.
    _PyHold_WHILE_SUSPENDED,    // The same, held by a coroutine that awaits.
    _PyHold_CANCELLATION,
    _PyHold_COLUMNS
} _PyHoldColumn;

typedef enum {
    _PyHold_NOT_AT_ALL,
    _PyHold_SETTLING,   // In graceful mode; otherwise not at all.
    _PyHold_PATIENCE,
    _PyHold_GRACE,
} _PyHoldLimit;

// Return the kinds of hold that have at least `limit` in a column.
extern int _PyHold_Kinds(_PyHoldColumn column, _PyHoldLimit limit);

// Return the seconds for which `kinds` hold.  `timer` is how long the timer
// ran that the request comes from, or is negative.
extern double _PyHold_Seconds(PyInterpreterState *interp, _PyHoldColumn column,
                              int kinds, double timer);

// Return the patience, which is never more than the grace.
extern double _PyHold_Patience(PyInterpreterState *interp);

extern int _PyHold_Configure(PyInterpreterState *interp, int enabled,
                             double grace, double patience);

#endif /* !Py_INTERNAL_HOLD_RULE_H */
