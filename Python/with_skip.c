/* Skip the body of a "with" whose __enter__ raises SkipStatement (PEP 377).

   A statement that does not skip pays nothing, because there is no code for
   skipping in it.  When the exception reaches the statement, it is dropped and
   the frame goes on as if __enter__ had returned StatementSkipped, with a
   *skip exit* in the place of the real one.  The ordinary code binds the
   targets.  The skip exit is a watcher (see pycore_cleanup.h), so the mark at
   the end of the setup sees it, and jumps to where the statement goes on after
   a suppressed exception.  The compiler already knows that the body's
   variables may be unbound there. */

#include "Python.h"
#include "opcode.h"
#include "pycore_cleanup.h"
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_with.h"

// The furthest that an instruction we look for can be from where we start.
#define SEARCH_LIMIT 32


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

// If the instruction at `index` calls __enter__ or awaits __aenter__, return
// the index of the one that takes the result.  If not, return -1.
static int
after_enter(PyCodeObject *code, int index)
{
    _PyRegionsInstruction at = _PyRegions_Decode(code, index);
    if (at.opcode == BEFORE_WITH) {
        return at.next;
    }
    if (at.opcode == BEFORE_ASYNC_WITH) {
        // Past GET_AWAITABLE and LOAD_CONST to the SEND.
        index = _PyRegions_Decode(code, at.next).next;
        index = _PyRegions_Decode(code, index).next;
    }
    else if (at.opcode == RESUME) {
        // It was thrown into a suspended frame: back over YIELD_VALUE.
        index = _PyRegions_Previous(code, _PyRegions_Previous(code, index));
    }
    _PyRegionsInstruction send = _PyRegions_Decode(code, index);
    index = _PyRegions_Previous(code, _PyRegions_Previous(code, index));
    _PyRegionsInstruction awaitable = _PyRegions_Decode(code, index);
    if (send.opcode != SEND
        || awaitable.opcode != GET_AWAITABLE || awaitable.oparg != 1)
    {
        return -1;
    }
    _PyRegionsInstruction end =
        _PyRegions_Decode(code, send.next + send.oparg);
    return end.opcode == END_SEND ? end.next : -1;
}

// Return the index of the mark at which the statement whose handler covers
// `index` ends after suppressing an exception, or -1.  Set `level` to the
// depth of the stack with the statement's exit on top.
static int
after_statement(PyCodeObject *code, int index, int *level)
{
    index = _PyEval_FindHandler(code, index, level);
    if (!(_PyRegions_PositionAt(code, index) & _PyRegions_ENTRY)) {
        return -1;
    }
    _PyRegionsInstruction at = _PyRegions_Decode(code, index);
    at = _PyRegions_Decode(code, at.next);
    if (at.opcode != WITH_EXCEPT_START || *level < 1) {
        return -1;
    }
    for (int i = 0; at.opcode != POP_JUMP_IF_TRUE; i++) {
        if (i == SEARCH_LIMIT) {
            return -1;
        }
        at = _PyRegions_Decode(code, at.next);
    }
    static const int suppress[] = {POP_TOP, POP_EXCEPT, POP_TOP, POP_TOP};
    index = at.next + at.oparg;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(suppress); i++) {
        at = _PyRegions_Decode(code, index);
        if (at.opcode != suppress[i]) {
            return -1;
        }
        index = at.next;
    }
    return _PyRegions_Decode(code, index).opcode == NOP ? index : -1;
}

_Py_CODEUNIT *
_PyWith_BeginSkip(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int index = after_enter(code, _PyInterpreterFrame_LASTI(frame));
    int level;
    if (index < 0 || after_statement(code, index, &level) < 0) {
        return NULL;
    }
    int outside = code->co_nlocalsplus + level - 1;
    if (frame->stacktop < outside || level >= code->co_stacksize) {
        return NULL;
    }

    _PyCleanupInterpState *state = &tstate->interp->cleanup;
    PyObject *skip_exit = PyObject_New(PyObject, state->skip_exit_type);
    if (skip_exit == NULL) {
        return NULL;
    }
    _PyCleanup_AddWatchers(tstate->interp, 1);
    PyErr_Clear();
    while (frame->stacktop > outside) {
        Py_XDECREF(_PyFrame_StackPop(frame));
    }
    _PyFrame_StackPush(frame, skip_exit);
    _PyFrame_StackPush(frame, Py_NewRef(state->skipped));
    return _PyCode_CODE(code) + index;
}

_Py_CODEUNIT *
_PyWith_EndSkip(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int level;
    int index =
        after_statement(code, _PyInterpreterFrame_LASTI(frame), &level);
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
