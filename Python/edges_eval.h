/* The eval loop's side of cleanup tracking and skipping: the tests that keep
   it out of line until it is needed.  This file is part of ceval.c. */

#include "pycore_edges.h"
#include "with_inline.h"

#define CLEANUP_IS_WATCHED() _PyCleanup_IsWatched(tstate->interp)

int
_PyEval_FindHandler(PyCodeObject *code, int index, int *level)
{
    int handler, lasti;
    if (!get_exception_handler(code, index, level, &handler, &lasti)) {
        return -1;
    }
    return handler;
}

static inline int
cleanup_ends_skip(PyThreadState *tstate, _PyInterpreterFrame *frame,
                  PyObject **stack_pointer)
{
    return (_PyRegions_MarkKind(frame) == _PyRegions_END_OF_SETUP
            && stack_pointer > _PyFrame_Stackbase(frame)
            && stack_pointer[-1] != NULL
            && Py_IS_TYPE(stack_pointer[-1],
                          tstate->interp->cleanup.skip_exit_type));
}

// The body of NOP.
#define CLEANUP_AT_MARK() \
    do { \
        if (CLEANUP_IS_WATCHED()) { \
            goto cleanup_at_mark; \
        } \
    } while (0)

// Step over the next instruction if it is a NOP with nothing to do.  One that
// is traced has another opcode.
#define CLEANUP_SKIP_MARK() \
    do { \
        if (next_instr->op.code == NOP && !CLEANUP_IS_WATCHED()) { \
            next_instr++; \
        } \
    } while (0)

// Out of line, to keep NOP as small as it was.
#define CLEANUP_LABELS() \
cleanup_at_mark: \
    if (cleanup_ends_skip(tstate, frame, stack_pointer)) { \
        _Py_CODEUNIT *after = _PyWith_EndSkip(frame); \
        if (after == NULL) { \
            goto error; \
        } \
        PyObject *skip_exit = POP(); \
        Py_DECREF(skip_exit); \
        next_instr = after; \
    } \
    else if (_PyEdges_AtMark(tstate, frame) < 0) { \
        goto error; \
    } \
    DISPATCH()

#define CLEANUP_AT_ERROR() \
    do { \
        if (_PyWith_MaySkip(tstate->current_exception)) { \
            _PyFrame_SetStackPointer(frame, stack_pointer); \
            _Py_CODEUNIT *resume = _PyWith_BeginSkip(tstate, frame); \
            stack_pointer = _PyFrame_GetStackPointer(frame); \
            if (resume != NULL) { \
                next_instr = resume; \
                DISPATCH(); \
            } \
        } \
    } while (0)

// An error from an inlined frame is charged to the code unit before the call.
// Stock does not inline these calls, and charges the instruction itself.
#define CLEANUP_AT_RESUME_WITH_ERROR() \
    do { \
        int caller = next_instr->op.code; \
        if (caller >= MIN_INSTRUMENTED_OPCODE) { \
            caller = _Py_GetBaseOpcode(_PyFrame_GetCode(frame), \
                                       INSTR_OFFSET()); \
        } \
        if ((caller == BEFORE_WITH || caller == BEFORE_ASYNC_WITH \
             || caller == WITH_EXCEPT_START)) \
        { \
            next_instr++; \
        } \
    } while (0)

#define CLEANUP_AT_UNWIND(INDEX) \
    do { \
        frame->stacktop = _PyRegions_UNWOUND; \
        if (CLEANUP_IS_WATCHED()) { \
            _PyEdges_AtUnwind(tstate, frame, (INDEX)); \
        } \
    } while (0)
