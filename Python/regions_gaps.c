/* Find gaps: the steps between a call that takes a resource and whatever will
   give it back.

       lock.acquire()          path = mkdtemp()
       count += 1              stack.callback(rmtree, path)
       try:
           ...
       finally:

   A *step* is any instruction that neither calls, loops, waits nor raises.
   One pass from the end of the bytecode finds where steps can lead.  The
   assembler runs it, and records the gaps before guards in the table.  Code
   with no "try" has no table, so for the ways to a hand-over and to a return
   the same pass is run when a code object is first asked about. */

#include "Python.h"
#include "opcode.h"
#include "pycore_regions.h"
#include "regions_decode.h"

// In ways[], this is the guard's mark or the hand-over's call itself.
#define END 0x80
#define TO_OWNER (_PyRegions_TO_GUARD | _PyRegions_TO_HANDOVER)

// The names of methods that may take a resource over.  Whether the one that is
// called does so is seen from its role, when the time comes.
static const char *const handovers[] = {
    "addAsyncCleanup", "addClassCleanup", "addCleanup", "addModuleCleanup",
    "callback", "enterAsyncContext", "enterClassContext", "enterContext",
    "enterModuleContext", "enter_async_context", "enter_context", "push",
    "push_async_callback", "push_async_exit",
};

static int
is_step(int opcode)
{
    switch (opcode) {
        case BEFORE_ASYNC_WITH:
        case BEFORE_WITH:
        case CACHE:
        case FOR_ITER:
        case IMPORT_NAME:
        case JUMP_BACKWARD:
        case RESUME:
        case RETURN_GENERATOR:
        case SEND:
        case WITH_EXCEPT_START:
        case YIELD_VALUE:
            return 0;
        default:
            return !is_call(opcode);
    }
}

static void
find_handovers(units all, PyObject *names, uint8_t *ways)
{
    for (int index = 0; index >= 0;) {
        instruction at = decode(all, index);
        for (size_t i = 0;
             at.opcode == LOAD_ATTR && i < Py_ARRAY_LENGTH(handovers); i++)
        {
            int call = (loads_name(names, at, handovers[i])
                        ? call_of(all, index) : -1);
            if (call >= 0) {
                ways[call] = END | _PyRegions_TO_HANDOVER;
            }
        }
        index = at.next;
    }
}

static int
ways_at(units all, const uint8_t *ways, int index)
{
    return 0 <= index && index < all.size ? ways[index] : 0;
}

// Return the ways that lead on to `index`.
static int
ways_into(units all, const uint8_t *ways, int index)
{
    int found = ways_at(all, ways, index);
    if (found & END && decode(all, index).opcode == NOP) {
        return _PyRegions_TO_GUARD;
    }
    return found & ~END;
}

static int
ways_from(units all, const uint8_t *ways, instruction at)
{
    if (at.opcode == RETURN_CONST || at.opcode == RETURN_VALUE) {
        return _PyRegions_TO_RETURN;
    }
    if (mark_kind(at) == _PyRegions_START_OF_TRY) {
        // A gap goes on only into a guard that starts at once.
        do {
            at = decode(all, at.next);
        } while (at.opcode == NOP && at.oparg == 0);
        return (mark_kind(at) == _PyRegions_START_OF_TRY
                ? _PyRegions_TO_GUARD : END);
    }
    if (!is_step(at.opcode)) {
        return 0;
    }
    return (ways_into(all, ways, fall_through(at))
            | ways_into(all, ways, jump_target(at)));
}

// Fill in `ways`, which starts as zeros.  `names` is co_names, or NULL.
static void
find_ways(PyObject *bytecode, PyObject *names, uint8_t *ways)
{
    const units all = units_in(bytecode);
    if (names != NULL) {
        find_handovers(all, names, ways);
    }
    // Handlers are at the end of the code, and jump back into it.
    for (int pass = 0; pass < 2; pass++) {
        for (int index = all.size; index-- > 0;) {
            if (all.unit[index].op.code != CACHE && !(ways[index] & END)) {
                ways[index] =
                    (uint8_t)ways_from(all, ways, decode(all, index));
            }
        }
    }
}

// The result is kept in co->_co_cached, which frees it.
static const uint8_t *
get_ways(PyCodeObject *code)
{
    if (!_PyRegions_Prepare(code)) {
        return NULL;
    }
    void **slot = &code->_co_cached->_co_ways;
    void *known = _Py_atomic_load_ptr_acquire(slot);
    if (known != NULL) {
        return known;
    }
    uint8_t *ways = PyMem_Calloc(Py_SIZE(code), 1);
    if (ways == NULL) {
        return NULL;
    }
    find_ways(code->_co_cached->_co_code, code->co_names, ways);
    if (!_Py_atomic_compare_exchange_ptr(slot, &known, ways)) {
        PyMem_Free(ways);
        return known;
    }
    return ways;
}

static int
find_end(units all, const uint8_t *ways, int index)
{
    for (int i = 0; i < all.size && !(ways_at(all, ways, index) & END); i++) {
        instruction at = decode(all, index);
        index = fall_through(at);
        if (!(ways_into(all, ways, index) & TO_OWNER)
            && jump_target(at) >= 0)
        {
            index = jump_target(at);
        }
    }
    return index;
}

int
_PyRegions_WaysFrom(PyCodeObject *code, int index, int *end)
{
    const units all = units_of(code);
    const uint8_t *ways = get_ways(code);
    if (ways == NULL) {
        return 0;
    }
    int found = ways_at(all, ways, index) & ~END;
    // The table has the last word, but version 1 of it records no gaps.
    if (_PyRegions_TableVersion(code) != 1
        && !(_PyRegions_PositionAt(code, index) & _PyRegions_GAP))
    {
        found &= ~_PyRegions_TO_GUARD;
    }
    if (found & TO_OWNER) {
        *end = find_end(all, ways, index);
    }
    return found;
}

int
_PyRegions_RecordGaps(_PyInstructionSequence *instrs, PyObject *bytecode)
{
    int has_guard = 0;
    for (int i = 0; i < instrs->s_used; i++) {
        has_guard |= instrs->s_instrs[i].i_cleanup & _PyRegions_GUARDED;
    }
    if (!has_guard) {
        return 0;
    }
    uint8_t *ways = PyMem_Calloc(units_in(bytecode).size, 1);
    if (ways == NULL) {
        PyErr_NoMemory();
        return -1;
    }
    find_ways(bytecode, NULL, ways);
    for (int i = 0; i < instrs->s_used; i++) {
        _PyInstruction *instr = &instrs->s_instrs[i];
        if (ways[instr->i_offset] & _PyRegions_TO_GUARD) {
            instr->i_cleanup |= _PyRegions_GAP;
        }
    }
    PyMem_Free(ways);
    return 0;
}
