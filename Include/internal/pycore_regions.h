#ifndef Py_INTERNAL_REGIONS_H
#define Py_INTERNAL_REGIONS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_code.h"                // _Py_CODEUNIT
#include "pycore_instruction_sequence.h"

/* Where a code object's cleanup regions are.

   Nothing is counted at run time.  The compiler gives every instruction a
   *position*, a word that says which regions enclose it, and a frame's count
   is looked up from its instruction pointer, as its exception handler is.
   That is why it cannot drift, whatever jumps into or out of a region.

   Positions are stored in a table among the code object's constants (see
   Python/regions_table.c).  Where something may have to happen at the edge of
   a region, the compiler also emits a *mark*: a NOP whose argument, which
   stock CPython ignores, says what kind of edge it is. */

// Bits 0-7: the PEP 419 regions that enclose the instruction.
#define _PyRegions_REGION 0x1
#define _PyRegions_COUNT(position) ((position) & 0xff)
// Bits 8-15: the enclosing "except" handlers that end in a bare "raise".
#define _PyRegions_RERAISER 0x100
#define _PyRegions_RERAISERS(position) (((position) >> 8) & 0xff)
#define _PyRegions_DEPTH(position) \
    (_PyRegions_COUNT(position) + _PyRegions_RERAISERS(position))
// The innermost region is the setup of a "with".
#define _PyRegions_SETUP 0x10000
// The innermost region starts here, and is entered by an exception.
#define _PyRegions_ENTRY 0x20000
#define _PyRegions_POSITION_MASK 0x3ffff
// Inside the compiler only, the bits above those hold a mark's kind.
#define _PyRegions_MARK_SHIFT 18

enum {
    _PyRegions_END_OF_CLEANUP = 1,  // A finally body or a with exit.
    _PyRegions_END_OF_SETUP = 2,
    _PyRegions_START_OF_TRY = 3,    // The body of a "try" with a "finally".
    _PyRegions_END_OF_RERAISER = 4,
    _PyRegions_NO_LINE = 0x80,      // A flag: the mark has no line number.
};

// Until it is assembled a mark is this opcode, which no optimisation touches.
#define _PyRegions_MARK_OPCODE RESERVED

// Turn the marks in `instrs` into NOPs in `bytecode`, and append the table to
// the list `consts` if there is any region.
extern int _PyRegions_Assemble(_PyInstructionSequence *instrs,
                               PyObject *bytecode, PyObject *exceptiontable,
                               PyObject *consts);

// The functions below never fail, and leave a raised exception alone.

extern int _PyRegions_HasTable(PyCodeObject *code);

// Return the position of a code unit: 0 if the code has no valid table.
extern int _PyRegions_PositionAt(PyCodeObject *code, int index);

// Return co_code as an array, or NULL if there is no memory for it.  Its
// inline caches are zero, so it can be read in either direction.
extern const _Py_CODEUNIT *_PyRegions_PlainCode(PyCodeObject *code);

typedef struct {
    int opcode;
    int oparg;
    int next;       // The index of the following instruction.
} _PyRegionsInstruction;

// Decode the instruction of co_code that starts at `index`.  The opcode is
// CACHE if there is none.
extern _PyRegionsInstruction _PyRegions_Decode(PyCodeObject *code, int index);

// Return the index of the instruction before `index`, or -1.
extern int _PyRegions_Previous(PyCodeObject *code, int index);

#endif /* !Py_INTERNAL_REGIONS_H */
