/* Recognise the gap between a call and the "try ... finally" that follows it:

       lock.acquire()
       try:

   The compiler marks the start of the "try", and this file looks ahead for the
   mark along a path that makes no call and no backward jump.  The path may
   return from functions, because a call has done its work by the time all that
   is left of it is to return:

       def acquire(self):
           return self._lock.acquire()

   Looking ahead is done only when there is an interrupt, so it is free. */

#include "Python.h"
#include "opcode.h"
#include "pycore_interrupt.h"
#include "regions_decode.h"

// The number of instructions to look at, over all branches and frames.
#define BUDGET 128

typedef struct {
    int budget;
    int branched;
} search;

static int
is_call(int opcode)
{
    return opcode == CALL || opcode == CALL_KW || opcode == CALL_FUNCTION_EX;
}

// Is this a step of binding or testing a result that can run Python code?
static int
may_run_code(int opcode)
{
    switch (opcode) {
        case STORE_ATTR:
        case STORE_SUBSCR:
        case TO_BOOL:
        case UNPACK_EX:
        case UNPACK_SEQUENCE:
            return 1;
        default:
            return 0;
    }
}

static int
is_harmless(int opcode)
{
    switch (opcode) {
        case BUILD_TUPLE:
        case COMPARE_OP:
        case COPY:
        case END_SEND:
        case IS_OP:
        case LOAD_ATTR:
        case LOAD_CONST:
        case LOAD_DEREF:
        case LOAD_FAST:
        case LOAD_FAST_CHECK:
        case LOAD_FAST_LOAD_FAST:
        case LOAD_GLOBAL:
        case LOAD_NAME:
        case NOP:
        case POP_TOP:
        case STORE_DEREF:
        case STORE_FAST:
        case STORE_FAST_LOAD_FAST:
        case STORE_FAST_STORE_FAST:
        case STORE_GLOBAL:
        case STORE_NAME:
        case SWAP:
        case UNARY_NOT:
            return 1;
        default:
            return may_run_code(opcode);
    }
}

static int
mark_kind(instruction instr)
{
    return instr.opcode == NOP ? instr.oparg & ~_PyRegions_NO_LINE : 0;
}

static instruction
current_instruction(_PyInterpreterFrame *frame)
{
    return decode(units_of(_PyFrame_GetCode(frame)),
                  _PyInterpreterFrame_LASTI(frame));
}

// Can a marked "try" be reached from `index`?  Unless `here`, only one in a
// caller counts.
static int
reaches_try(search *s, _PyInterpreterFrame *frame, int index, int here)
{
    while (s->budget-- > 0) {
        PyCodeObject *code = _PyFrame_GetCode(frame);
        instruction at = decode(units_of(code), index);
        index = at.next;
        if (mark_kind(at) == _PyRegions_START_OF_TRY) {
            return here && _PyRegions_HasTable(code);
        }
        switch (at.opcode) {
            case JUMP_FORWARD:
                index += at.oparg;
                break;
            case POP_JUMP_IF_FALSE:
            case POP_JUMP_IF_NONE:
            case POP_JUMP_IF_NOT_NONE:
            case POP_JUMP_IF_TRUE:
                s->branched = 1;
                if (reaches_try(s, frame, index + at.oparg, here)) {
                    return 1;
                }
                break;
            case RETURN_CONST:
            case RETURN_VALUE:
                frame = _PyFrame_GetFirstComplete(frame->previous);
                if (frame == NULL) {
                    return 0;
                }
                at = current_instruction(frame);
                if (!is_call(at.opcode) && at.opcode != SEND) {
                    return 0;
                }
                index = at.next + (at.opcode == SEND ? at.oparg : 0);
                here = 1;
                break;
            default:
                if (!is_harmless(at.opcode)) {
                    return 0;
                }
        }
    }
    return 0;
}

_PyInterruptGap
_PyInterrupt_FindGap(_PyInterpreterFrame *frame, int paused)
{
    instruction at = current_instruction(frame);
    search s = {.budget = BUDGET};
    int found = 0;
    if ((paused && is_call(at.opcode)) || may_run_code(at.opcode)) {
        found = reaches_try(&s, frame, at.next, 1);
    }
    else if (mark_kind(at) == _PyRegions_END_OF_CLEANUP
             || at.opcode == RETURN_CONST || at.opcode == RETURN_VALUE)
    {
        found = reaches_try(&s, frame, _PyInterpreterFrame_LASTI(frame), 0);
    }
    if (!found) {
        return _PyInterrupt_NO_GAP;
    }
    return s.branched ? _PyInterrupt_MAYBE_GAP : _PyInterrupt_GAP;
}
