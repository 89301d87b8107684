/* The rule.  An interrupt or a cancellation waits for cleanup that is younger
   than its source, and for nothing else.  What is surely cleanup may take the
   *grace*.  What may be the program's real work gets only the *patience*. */

#include "Python.h"
#include "pycore_hold_rule.h"
#include "pycore_roles.h"

#define NO _PyHold_NOT_AT_ALL
#define SETTLE _PyHold_SETTLING
#define PATIENT _PyHold_PATIENCE
#define GRACE _PyHold_GRACE
#define ROW(KIND, ...) {_PyHold_ ## KIND, {__VA_ARGS__}}

static const struct {
    int kind;
    _PyHoldLimit limits[_PyHold_COLUMNS];
} rule[] = {
    //                 An interrupt, while the code is              A cancel-
    //                 running  blocked  locked   starting suspended lation
    ROW(CLEANUP,       GRACE,   GRACE,   GRACE,   GRACE,   GRACE,   GRACE),
    ROW(BLOCK,         GRACE,   GRACE,   GRACE,   GRACE,   GRACE,   GRACE),
    ROW(CALLBACK,      GRACE,   GRACE,   GRACE,   GRACE,   NO,      NO),
    ROW(TEARDOWN,      GRACE,   GRACE,   GRACE,   GRACE,   NO,      NO),
    ROW(ENTER,         GRACE,   GRACE,   NO,      GRACE,   PATIENT, SETTLE),
    ROW(GUARDED_ENTER, PATIENT, PATIENT, NO,      PATIENT, PATIENT, SETTLE),
    ROW(EXPRESSION,    PATIENT, PATIENT, NO,      NO,      PATIENT, NO),
    ROW(RETRY,         PATIENT, PATIENT, PATIENT, PATIENT, PATIENT, PATIENT),
    ROW(GAP,           PATIENT, PATIENT, NO,      NO,      NO,      NO),
    // Steps take no time, so a wait that is overdue still gets to their end.
    ROW(STEP,          GRACE,   NO,      NO,      NO,      NO,      NO),
    ROW(STARTER,       GRACE,   GRACE,   GRACE,   NO,      NO,      NO),
    ROW(RECEIVE,       PATIENT, NO,      NO,      NO,      NO,      NO),
    ROW(SWALLOWER,     PATIENT, PATIENT, PATIENT, PATIENT, NO,      NO),
    ROW(ACLOSE,        NO,      NO,      NO,      NO,      NO,      SETTLE),
};

int
_PyHold_Kinds(_PyHoldColumn column, _PyHoldLimit limit)
{
    int kinds = 0;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(rule); i++) {
        kinds |= rule[i].limits[column] >= limit ? rule[i].kind : 0;
    }
    return kinds;
}

double
_PyHold_Patience(PyInterpreterState *interp)
{
    return Py_MIN(interp->cleanup.patience, interp->cleanup.grace);
}

double
_PyHold_Seconds(PyInterpreterState *interp, _PyHoldColumn column, int kinds,
                double timer)
{
    if (!_PyCleanup_IsSafe(interp)) {
        return 0;
    }
    int is_graceful = interp->cleanup.settler != NULL;
    double grace = interp->cleanup.grace;
    double patience = _PyHold_Patience(interp);
    if (!(kinds & _PyHold_Kinds(column, PATIENT))) {
        return (is_graceful && kinds & _PyHold_Kinds(column, SETTLE)
                ? Py_MIN(interp->cleanup.settle, grace) : 0);
    }
    if (!(kinds & _PyHold_Kinds(column, GRACE))) {
        return patience;
    }
    // Deadlines stay deadlines.
    if (!is_graceful || timer < 0 || kinds & (_PyHold_BLOCK | _PyHold_STEP)) {
        return grace;
    }
    return Py_MIN(Py_MAX(timer, patience), grace);
}

static int
check_limit(const char *name, double seconds)
{
    if (!(seconds >= 0)) {      // NaN is not.
        PyErr_Format(PyExc_ValueError, "%s must be a non-negative number of "
                     "seconds, or inf for no limit", name);
        return -1;
    }
    return 0;
}

int
_PyHold_Configure(PyInterpreterState *interp, int enabled, double grace,
                  double patience)
{
    if (check_limit("grace", grace) < 0
        || check_limit("patience", patience) < 0
        || (enabled && _PyRoles_Load(interp) < 0))
    {
        return -1;
    }
    interp->cleanup.grace = grace;
    interp->cleanup.patience = patience;
    _Py_atomic_store_int(&interp->cleanup.safe_interrupts, enabled);
    return 0;
}
