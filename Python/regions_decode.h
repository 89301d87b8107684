/* Decode bytecode.  This file is private to Python/regions_*.c, the only
   readers of bytecode.  Nothing here trusts it to be well formed. */

#include "pycore_opcode_metadata.h"     // _PyOpcode_Caches
#include "pycore_unicodeobject.h"       // _PyUnicode_EqualToASCIIString()

// co_code.  Its inline caches are zero, so it can be read in either direction.
typedef struct {
    const _Py_CODEUNIT *unit;
    int size;
} units;

typedef struct {
    int opcode;     // CACHE if there is no such instruction.
    int oparg;
    int next;       // The index of the following instruction, or -1.
} instruction;

static inline units
units_in(PyObject *bytecode)
{
    return (units){(const _Py_CODEUNIT *)PyBytes_AS_STRING(bytecode),
                   (int)(PyBytes_GET_SIZE(bytecode) / sizeof(_Py_CODEUNIT))};
}

static inline units
units_of(PyCodeObject *code)
{
    if (!_PyRegions_Prepare(code)) {
        return (units){NULL, 0};
    }
    return units_in(code->_co_cached->_co_code);
}

// Decode the instruction that `index` is at, or at an EXTENDED_ARG of.
static inline instruction
decode(units all, int index)
{
    if (index < 0 || index >= all.size) {
        return (instruction){CACHE, 0, -1};
    }
    for (int i = 0; i < 3 && index > 0
                    && all.unit[index - 1].op.code == EXTENDED_ARG; i++)
    {
        index--;
    }
    for (int oparg = 0; index < all.size && oparg < (1 << 22);) {
        int opcode = all.unit[index].op.code;
        oparg = oparg << 8 | all.unit[index].op.arg;
        index++;
        if (opcode != EXTENDED_ARG) {
            return (instruction){opcode, oparg,
                                 index + _PyOpcode_Caches[opcode]};
        }
    }
    return (instruction){CACHE, 0, -1};
}

// Return the index of the instruction before `index`, or -1.
static inline int
previous(units all, int index)
{
    if (index > all.size || all.unit == NULL) {
        return -1;
    }
    do {
        index--;
    } while (index >= 0 && (all.unit[index].op.code == CACHE
                            || all.unit[index].op.code == EXTENDED_ARG));
    return index < 0 ? -1 : index;
}

// Return the name that a LOAD_ATTR, LOAD_GLOBAL or LOAD_NAME loads, or NULL.
static inline PyObject *
name_in(PyObject *names, instruction at)
{
    if (at.opcode != LOAD_ATTR && at.opcode != LOAD_GLOBAL
        && at.opcode != LOAD_NAME)
    {
        return NULL;
    }
    int i = at.opcode == LOAD_NAME ? at.oparg : at.oparg >> 1;
    return i < PyTuple_GET_SIZE(names) ? PyTuple_GET_ITEM(names, i) : NULL;
}

static inline int
loads_name(PyObject *names, instruction at, const char *text)
{
    PyObject *name = name_in(names, at);
    return name != NULL && _PyUnicode_EqualToASCIIString(name, text);
}

static inline int
is_call(int opcode)
{
    return opcode == CALL || opcode == CALL_KW || opcode == CALL_FUNCTION_EX;
}

static inline int
mark_kind(instruction at)
{
    return at.opcode == NOP ? at.oparg & ~_PyRegions_NO_LINE : 0;
}

// Return the index that an instruction can jump to, or -1.
static inline int
jump_target(instruction at)
{
    if (at.opcode == CACHE || !OPCODE_HAS_JUMP(at.opcode)) {
        return -1;
    }
    return (at.opcode == JUMP_BACKWARD
            || at.opcode == JUMP_BACKWARD_NO_INTERRUPT
            ? at.next - at.oparg : at.next + at.oparg);
}

// Return the index that an instruction can fall through to, or -1.
static inline int
fall_through(instruction at)
{
    switch (at.opcode) {
        case JUMP_BACKWARD:
        case JUMP_BACKWARD_NO_INTERRUPT:
        case JUMP_FORWARD:
        case RAISE_VARARGS:
        case RERAISE:
        case RETURN_CONST:
        case RETURN_VALUE:
            return -1;
        default:
            return at.next;
    }
}

// Return the index of the call of what is loaded at `index`, or -1.
static inline int
call_of(units all, int index)
{
    instruction at = decode(all, index);
    // The depth of the stack, from the callable up.
    int depth = 1 + (at.oparg & 1);
    for (int budget = 256; budget > 0 && depth > 0; budget--) {
        index = at.next;
        if (at.opcode == JUMP_FORWARD || at.opcode == SEND) {
            index += at.oparg;
        }
        at = decode(all, index);
        int effect = PyCompile_OpcodeStackEffectWithJump(at.opcode, at.oparg,
                                                         at.opcode == SEND);
        if (at.opcode == CACHE || effect == PY_INVALID_STACK_EFFECT) {
            return -1;
        }
        depth += effect;
        if (depth == 1 && is_call(at.opcode)) {
            return at.next - _PyOpcode_Caches[at.opcode] - 1;
        }
    }
    return -1;
}
