/* The rule.  An interrupt or a cancellation waits for cleanup that is younger
   than its source, and for nothing else.  What is surely cleanup may take the
   *grace*.  What may be the program's real work gets only the *patience*. */

#include "Python.h"
#include "pycore_hold_rule.h"

#define NO _PyHold_NOT_AT_ALL
#define SETTLING _PyHold_SETTLING
#define PATIENCE _PyHold_PATIENCE
#define GRACE _PyHold_GRACE

static const struct {
    int kind;
    _PyHoldLimit limits[_PyHold_COLUMNS];
} rule[] = {
    //                      An interrupt, while the code is         A cancel-
    //                      running   blocked   lock wait suspended lation
    {_PyHold_FINALLY,      {GRACE,    GRACE,    GRACE,    GRACE,    GRACE}},
    {_PyHold_BLOCK,        {GRACE,    GRACE,    GRACE,    GRACE,    GRACE}},
    {_PyHold_RERAISER,     {GRACE,    GRACE,    GRACE,    GRACE,    GRACE}},
    {_PyHold_CALLBACK,     {GRACE,    GRACE,    GRACE,    NO,       NO}},
    {_PyHold_TEARDOWN,     {GRACE,    GRACE,    GRACE,    NO,       NO}},
    {_PyHold_ENTER,        {GRACE,    GRACE,    NO,       PATIENCE, SETTLING}},
    {_PyHold_GUARDED_ENTER,{PATIENCE, PATIENCE, NO,       PATIENCE, SETTLING}},
    {_PyHold_EXPRESSION,   {PATIENCE, PATIENCE, NO,       PATIENCE, NO}},
    {_PyHold_RETRY,        {PATIENCE, PATIENCE, PATIENCE, PATIENCE, PATIENCE}},
    {_PyHold_GAP,          {PATIENCE, PATIENCE, NO,       NO,       NO}},
    // Steps take no time, so a wait that is overdue still gets to their end.
    {_PyHold_STEP,         {GRACE,    NO,       NO,       NO,       NO}},
    {_PyHold_RELEASE,      {GRACE,    GRACE,    GRACE,    GRACE,    GRACE}},
    {_PyHold_RECEIVE,      {PATIENCE, NO,       NO,       NO,       NO}},
    {_PyHold_SWALLOWER,    {PATIENCE, PATIENCE, PATIENCE, NO,       NO}},
    {_PyHold_TRACER,       {PATIENCE, PATIENCE, NO,       NO,       NO}},
    {_PyHold_ACLOSE,       {NO,       NO,       NO,       NO,       SETTLING}},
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
    if (!(kinds & _PyHold_Kinds(column, PATIENCE))) {
        return (is_graceful && kinds & _PyHold_Kinds(column, SETTLING)
                ? Py_MIN(_PyHold_SETTLING_SECONDS, grace) : 0);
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

int
_PyHold_Configure(PyInterpreterState *interp, int enabled, double grace,
                  double patience)
{
    if (!(grace >= 0 && patience >= 0)) {   // NaN is not.
        PyErr_Format(PyExc_ValueError, "%s must be a non-negative number of "
                     "seconds, or inf for no limit",
                     grace >= 0 ? "patience" : "grace");
        return -1;
    }
    interp->cleanup.grace = grace;
    interp->cleanup.patience = patience;
    _Py_atomic_store_int(&interp->cleanup.safe_interrupts, enabled);
    return 0;
}
