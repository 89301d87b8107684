/* Follow control through loops and awaits; see pycore_regions.h. */

#include "Python.h"
#include "opcode.h"
#include "pycore_regions.h"
#include "regions_decode.h"

// Search without passing the instruction `barrier`, which may be -1.  If
// memory runs out, every place counts as reachable.
static int
reaches(PyCodeObject *code, int from, int to, int barrier)
{
    const units all = units_of(code);
    if (from < 0 || from >= all.size) {
        return 0;
    }
    int *pending = PyMem_RawMalloc((all.size + 1) * sizeof(int));
    char *seen = PyMem_RawCalloc(all.size, 1);
    int found = pending == NULL || seen == NULL;
    int count = 0;
    if (!found) {
        pending[count++] = from;
    }
    while (count > 0 && !found) {
        int index = pending[--count];
        int level;
        instruction at = decode(all, index);
        const int next[] = {fall_through(at), jump_target(at),
                            _PyEval_FindHandler(code, index, &level)};
        for (size_t i = 0; i < Py_ARRAY_LENGTH(next); i++) {
            int step = next[i];
            if (0 <= step && step < all.size && step != barrier
                && !seen[step])
            {
                seen[step] = 1;
                pending[count++] = step;
                found |= step <= to && to < decode(all, step).next;
            }
        }
    }
    PyMem_RawFree(pending);
    PyMem_RawFree(seen);
    return found;
}

int
_PyRegions_Reaches(PyCodeObject *code, int from, int to)
{
    return reaches(code, from, to, -1);
}

// Handlers are compiled out of line, so the order of the instructions does not
// say what is inside a loop.  What cannot be reached but by its head is.
int
_PyRegions_ClosesLoop(PyCodeObject *code, int index, int inside)
{
    instruction at = decode(units_of(code), index);
    return (at.opcode == JUMP_BACKWARD
            && !reaches(code, 0, inside, jump_target(at)));
}

int
_PyRegions_Suspension(PyCodeObject *code, int index)
{
    const units all = units_of(code);
    instruction at = decode(all, index);
    switch (at.opcode) {
        case SEND:
            return _PyRegions_SEND;
        case YIELD_VALUE:
            return (decode(all, previous(all, index)).opcode == SEND
                    ? _PyRegions_RELAY : _PyRegions_YIELD);
        case RESUME:
            // Its argument says what it comes after: 2 and up, a delegation.
            return (at.oparg & 3) >= 2 ? _PyRegions_RELAY : 0;
        case CLEANUP_THROW:
            return _PyRegions_RELAY;
        default:
            return 0;
    }
}

// The stack pointer is not saved, but the handler of the YIELD_VALUE that
// follows knows the depth.
PyObject *
_PyRegions_Awaited(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    const units all = units_of(code);
    instruction at = decode(all, _PyInterpreterFrame_LASTI(frame));
    int level = 0;
    int handler = (at.opcode == SEND
                   ? _PyEval_FindHandler(code, at.next, &level) : -1);
    if (decode(all, handler).opcode != CLEANUP_THROW
        || level < 2 || level > code->co_stacksize)
    {
        return NULL;
    }
    return _PyFrame_Stackbase(frame)[level - 2];
}
