/* Skip the body of a "with" whose __enter__ raises SkipStatement (PEP 377).

   A statement that does not skip pays nothing, because there is no code for
   skipping in it.  When the exception reaches the statement, it is dropped and
   the frame goes on as if __enter__ had returned StatementSkipped, with a
   *skip exit* in the place of the real one.  The ordinary code binds the
   targets.  The skip exit is a watcher (see pycore_edges.h), so the mark at
   the end of the setup sees it, and jumps to where the statement goes on after
   a suppressed exception.  The compiler already knows that the body's
   variables may be unbound there. */

#include "Python.h"
#include "pycore_cleanup.h"
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_regions.h"
#include "pycore_with.h"
#include "pycore_with_generator.h"

// The most overrides of __enter__ that a generator's error is followed
// through.
#define MOST_OVERRIDES 32


/* StatementSkipped */

static int
skipped_bool(PyObject *Py_UNUSED(op))
{
    return 0;
}

static PyObject *
skipped_repr(PyObject *Py_UNUSED(op))
{
    return PyUnicode_FromString("StatementSkipped");
}

static PyObject *
skipped_reduce(PyObject *op, PyObject *Py_UNUSED(ignored))
{
    return skipped_repr(op);    // A string is the name of a global.
}

static PyMethodDef skipped_methods[] = {
    {"__reduce__", skipped_reduce, METH_NOARGS},
    {NULL}
};

static PyType_Slot skipped_slots[] = {
    {Py_nb_bool, skipped_bool},
    {Py_tp_doc, "The type of StatementSkipped, the false value that the "
                "targets of a\nskipped 'with' statement are bound to."},
    {Py_tp_methods, skipped_methods},
    {Py_tp_repr, skipped_repr},
    {0, NULL}
};

PyType_Spec _PyStatementSkipped_Spec = {
    .name = "builtins.StatementSkippedType",
    .basicsize = sizeof(PyObject),
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE
              | Py_TPFLAGS_DISALLOW_INSTANTIATION),
    .slots = skipped_slots,
};


/* The skip exit.  It is called only if binding a target fails, and then lets
   the error pass: it returns itself, which is false, and awaits to None. */

static PyObject *
skip_exit_call(PyObject *op, PyObject *Py_UNUSED(args),
               PyObject *Py_UNUSED(kwargs))
{
    return Py_NewRef(op);
}

static PyObject *
skip_exit_next(PyObject *Py_UNUSED(op))
{
    return NULL;
}

static void
skip_exit_dealloc(PyObject *op)
{
    PyTypeObject *type = Py_TYPE(op);
    _PyCleanup_AddWatchers(_PyInterpreterState_GET(), -1);
    type->tp_free(op);
    Py_DECREF(type);
}

static PyType_Slot skip_exit_slots[] = {
    {Py_am_await, PyObject_SelfIter},
    {Py_nb_bool, skipped_bool},
    {Py_tp_call, skip_exit_call},
    {Py_tp_dealloc, skip_exit_dealloc},
    {Py_tp_iternext, skip_exit_next},
    {0, NULL}
};

PyType_Spec _PySkipExit_Spec = {
    .name = "builtins.skip_exit",
    .basicsize = sizeof(PyObject),
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE
              | Py_TPFLAGS_DISALLOW_INSTANTIATION),
    .slots = skip_exit_slots,
};


/* Control flow */

// Return a borrowed reference to the first argument of a frame, or NULL.
static PyObject *
self_of(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    if (code->co_argcount == 0 || frame->stacktop == 0) {
        return NULL;
    }
    PyObject *self = frame->localsplus[0];
    if (self != NULL && PyCell_Check(self)
        && (_PyLocals_GetKind(code->co_localspluskinds, 0) & CO_FAST_CELL))
    {
        return PyCell_GET(self);
    }
    return self;
}

// Is the raised RuntimeError the "generator didn't yield" of the manager that
// `exit` is bound to?  Its traceback says where it was raised, and for whom.
static int
own_generator_did_not_yield(PyThreadState *tstate, PyObject *exit)
{
    if (_PyWithEntry_Check(tstate->interp, exit)) {
        return ((_PyWithEntryObject *)exit)->result != NULL;
    }
    PyObject *manager = NULL;
    if (_PyBoundExit_Check(tstate->interp, exit)) {
        _PyBoundExitObject *bound = (_PyBoundExitObject *)exit;
        manager = bound->self;
        exit = bound->method;
    }
    if (manager == NULL && PyMethod_Check(exit)) {
        manager = PyMethod_GET_SELF(exit);
    }
    PyTracebackObject *last = (PyTracebackObject *)
        ((PyBaseExceptionObject *)tstate->current_exception)->traceback;
    if (manager == NULL || last == NULL || !PyTraceBack_Check(last)) {
        return 0;
    }
    for (int i = 0; last->tb_next != NULL; i++) {
        if (i == MOST_OVERRIDES) {
            return 0;
        }
        last = last->tb_next;
    }
    _PyInterpreterFrame *frame = last->tb_frame->f_frame;
    return (self_of(frame) == manager
            && (_PyRoles_Of(frame) & _PyRole_STARTS_GENERATOR)
            && _PyRegions_IsRaise(_PyFrame_GetCode(frame),
                                  last->tb_lasti / (int)sizeof(_Py_CODEUNIT)));
}

// Return a borrowed reference to what the targets are bound to.
static PyObject *
target_value(PyInterpreterState *interp, PyCodeObject *code, PyObject *exit)
{
    const _PyWithEntryObject *entry = (_PyWithEntryObject *)exit;
    if (_PyWithEntry_Check(interp, exit) && entry->result != NULL
        && !Py_IsNone(entry->result)
        && _PyRegions_HasNameTarget(code, entry->index))
    {
        return entry->result;
    }
    return interp->cleanup.skipped;
}

// On stock this is an error, and it is often a bug.  Clear the exception.
static int
warn_of_no_yield(void)
{
    PyErr_Clear();
    return PyErr_WarnEx(
        PyExc_RuntimeWarning,
        "generator didn't yield, so the body of this statement is skipped; "
        "raise SkipStatement if that is meant", 1);
}

_Py_CODEUNIT *
_PyWith_BeginSkip(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    _PyCleanupInterpState *state = &tstate->interp->cleanup;
    if (PyBytes_GET_SIZE(code->co_exceptiontable) == 0
        || state->skipped == NULL)
    {
        return NULL;
    }
    int index = _PyRegions_AfterEnter(code, _PyInterpreterFrame_LASTI(frame));
    int level;
    if (index < 0 || _PyRegions_AfterWith(code, index, &level) < 0) {
        return NULL;
    }
    int outside = code->co_nlocalsplus + level - 1;
    if (frame->stacktop <= outside || level >= code->co_stacksize) {
        return NULL;
    }
    PyObject *exit = frame->localsplus[outside];
    int is_explicit = PyErr_ExceptionMatches(PyExc_SkipStatement);
    if (!is_explicit
        && (exit == NULL || !own_generator_did_not_yield(tstate, exit)))
    {
        return NULL;
    }
    PyObject *value = target_value(tstate->interp, code, exit);
    if (!is_explicit && value == state->skipped
        && tstate->interp->config.dev_mode && warn_of_no_yield() < 0)
    {
        return NULL;
    }

    PyObject *skip_exit = PyObject_New(PyObject, state->skip_exit_type);
    if (skip_exit == NULL) {
        return NULL;
    }
    _PyCleanup_AddWatchers(tstate->interp, 1);
    Py_INCREF(value);
    PyErr_Clear();
    while (frame->stacktop > outside) {
        Py_XDECREF(_PyFrame_StackPop(frame));
    }
    _PyFrame_StackPush(frame, skip_exit);
    _PyFrame_StackPush(frame, value);
    return _PyCode_CODE(code) + index;
}

_Py_CODEUNIT *
_PyWith_EndSkip(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int level;
    int index =
        _PyRegions_AfterWith(code, _PyInterpreterFrame_LASTI(frame), &level);
    if (index < 0) {
        PyErr_SetString(PyExc_SystemError,
                        "cannot find the end of the skipped statement");
        return NULL;
    }
    return _PyCode_CODE(code) + index;
}

int
_PyWith_UnpackSkipped(PyThreadState *tstate, PyObject *value, int count,
                      PyObject **top)
{
    _PyCleanupInterpState *state = &tstate->interp->cleanup;
    if (value != state->skipped) {
        return 0;
    }
    PyObject **targets = top - count;
    PyObject **slot = _PyFrame_Stackbase(tstate->current_frame);
    while (slot < targets
           && (*slot == NULL || !Py_IS_TYPE(*slot, state->skip_exit_type)))
    {
        slot++;
    }
    if (slot >= targets) {
        return 0;
    }
    PyErr_Clear();
    for (int i = 0; i < count; i++) {
        targets[i] = Py_NewRef(value);
    }
    return 1;
}
