#ifndef Py_INTERNAL_REGIONS_H
#define Py_INTERNAL_REGIONS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "opcode_ids.h"
#include "pycore_code.h"                // _Py_CODEUNIT
#include "pycore_frame.h"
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
// Bits 8-15: the enclosing handlers that can end only in a bare "raise".
#define _PyRegions_RERAISER 0x100
#define _PyRegions_RERAISERS(position) (((position) >> 8) & 0xff)
// The innermost region is the setup of a "with"...
#define _PyRegions_SETUP 0x10000
// The innermost region starts here, and is entered by an exception.
#define _PyRegions_ENTRY 0x20000
// ...and that setup is past the item's expression.
#define _PyRegions_ENTERING 0x40000
// In a *guard*: a "try" with a "finally" or a catch-all re-raising handler.
#define _PyRegions_GUARDED 0x80000
// In a *gap*: steps that make no call lead from here to a guard.
#define _PyRegions_GAP 0x100000
// Bits 21-26: the handlers that end in a bare "raise" but have another way
// out.
#define _PyRegions_RETRY 0x200000
#define _PyRegions_RETRIES(position) (((position) >> 21) & 0x3f)
#define _PyRegions_DEPTH(position) \
    (_PyRegions_COUNT(position) + _PyRegions_RERAISERS(position) \
     + _PyRegions_RETRIES(position))
#define _PyRegions_POSITION_MASK 0x7ffffff
// Inside the compiler only, the bits above those hold a mark's kind.
#define _PyRegions_MARK_SHIFT 27

enum {
    _PyRegions_END_OF_CLEANUP = 1,  // A finally body or a with exit.
    _PyRegions_END_OF_SETUP = 2,
    _PyRegions_START_OF_TRY = 3,    // The body of a guard.
    _PyRegions_END_OF_RERAISER = 4,
    _PyRegions_NO_LINE = 0x80,      // A flag: the mark has no line number.
};

// Until it is assembled a mark is this opcode, which no optimisation touches.
#define _PyRegions_MARK_OPCODE RESERVED

// Turn the marks in `instrs` into NOPs in `bytecode`, which must not yet be
// shared with an equal constant.
extern void _PyRegions_PlaceMarks(_PyInstructionSequence *instrs,
                                  PyObject *bytecode);

// Append the table to the list `consts`, if there is any region.
extern int _PyRegions_Assemble(_PyInstructionSequence *instrs,
                               PyObject *bytecode, PyObject *exceptiontable,
                               PyObject *consts);


/* Reading.  An `index` counts code units.  These functions take any code
   object, never fail, and leave a raised exception alone. */

// Create code->_co_cached, with co_code in it.  Return 0 if that cannot be.
extern int _PyRegions_Prepare(PyCodeObject *code);

// Return 0 if the code has no valid table.
extern int _PyRegions_TableVersion(PyCodeObject *code);

// Return the position of a code unit: 0 if the code has no valid table.
extern int _PyRegions_PositionAt(PyCodeObject *code, int index);

// Return the index of the exception handler for a code unit and set `level`
// to its stack depth, or return -1.  This is the eval loop's own search.
extern int _PyEval_FindHandler(PyCodeObject *code, int index, int *level);

// Return the kind of the mark that `frame` is running, or 0 for a plain NOP.
static inline int
_PyRegions_MarkKind(const _PyInterpreterFrame *frame)
{
    return frame->instr_ptr->op.arg & ~_PyRegions_NO_LINE;
}


/* Gaps: Python/regions_gaps.c */

// Where steps that make no call can lead.
enum {
    _PyRegions_TO_GUARD = 1,
    _PyRegions_TO_HANDOVER = 2,     // To a call such as stack.callback(...).
    _PyRegions_TO_RETURN = 4,
};

// Add the gaps before guards to the positions in `instrs`.
extern int _PyRegions_RecordGaps(_PyInstructionSequence *instrs,
                                 PyObject *bytecode);

// Return where the steps from `index` lead.  If that is to a guard or a
// hand-over, set `end` to its index.
extern int _PyRegions_WaysFrom(PyCodeObject *code, int index, int *end);


/* Handlers: Python/regions_handlers.c */

// Would a "try" in `frame` catch `exc` at the index `from`, and not raise it
// again?  One that also encloses `to`, which may be -1, does not count.  No
// Python code runs, so a clause that cannot be worked out is taken to catch.
extern int _PyRegions_Catches(_PyInterpreterFrame *frame, int from, int to,
                              PyObject *exc);

// Return the innermost handler that would catch `exc` where `frame` is, or -1.
// swallows(exit, exc) is asked the same about the exit of each "with".
extern int _PyRegions_FindCatcher(_PyInterpreterFrame *frame, PyObject *exc,
                                  int (*swallows)(PyObject *, PyObject *));

// Is `index` the last chance to raise an exception that `handler` gets, or
// with a handler of -1, that the frame raises?
extern int _PyRegions_IsLastChance(PyCodeObject *code, int index, int handler);

// Would an "except" clause of `handler` get `exc` by naming its very class?
extern int _PyRegions_Names(_PyInterpreterFrame *frame, int handler,
                            PyObject *exc);

extern int _PyRegions_Encloses(PyCodeObject *code, int handler, int index);

// Return the innermost handler of a "with" that encloses `index`, or -1.  If
// `or_finally`, that of a "finally" counts too.
extern int _PyRegions_FindCleanup(PyCodeObject *code, int index,
                                  int or_finally);

// Is there an await among the instructions that share the handler of `index`?
extern int _PyRegions_BodyAwaits(PyCodeObject *code, int index);

// Return the position that an exception raised at `index` takes its frame to.
extern int _PyRegions_PositionAfterRaise(PyCodeObject *code, int index);


/* Loops and awaits: Python/regions_flow.c */

// Can control get from `from` to `to`, by any jump or exception, in one step
// or more?
extern int _PyRegions_Reaches(PyCodeObject *code, int from, int to);

// Is `index` the back edge of a loop that `inside` is in?
extern int _PyRegions_ClosesLoop(PyCodeObject *code, int index, int inside);

enum {
    _PyRegions_SEND = 1,    // An await or a "yield from" runs its operand.
    _PyRegions_RELAY,       // It passes on what that yields, or is thrown.
    _PyRegions_YIELD,       // Any other yield.
};

// Return which of those `index` is, or 0.
extern int _PyRegions_Suspension(PyCodeObject *code, int index);

// `frame` is about to run a _PyRegions_SEND.  Return the operand, or NULL.
extern PyObject *_PyRegions_Awaited(_PyInterpreterFrame *frame);

// The eval loop gives a frame this `stacktop` as it starts to unwind it.  Its
// instruction may be one at which its value stack was deeper than it is now.
#define _PyRegions_UNWOUND (-2)


/* Statements and calls: Python/regions_sites.c */

// If `index` calls __enter__ or awaits __aenter__, return the index of the
// instruction that takes the result.  If not, return -1.
extern int _PyRegions_AfterEnter(PyCodeObject *code, int index);

// Return the index of the mark at which the "with" whose handler covers
// `index` ends after suppressing an exception, or -1.  Set `level` to the
// depth of the stack with the statement's exit on top.
extern int _PyRegions_AfterWith(PyCodeObject *code, int index, int *level);

// `index` calls __enter__.  Is the statement's target a plain name?
extern int _PyRegions_HasNameTarget(PyCodeObject *code, int index);
// If it is, bind it to `value` in `frame`.  Return -1 on error.
extern int _PyRegions_StoreTarget(_PyInterpreterFrame *frame, int index,
                                  PyObject *value);

// If `index` calls or awaits the exit of a "with", return whether that is an
// "async with".  If not, return -1.
extern int _PyRegions_ExitAt(PyCodeObject *code, int index);

// If `index` is a call, or with `awaits` an await, return the index at which
// the frame goes on with the result.  If not, return -1.
extern int _PyRegions_AfterCall(PyCodeObject *code, int index, int awaits);

extern int _PyRegions_FindStores(PyCodeObject *code);

// Are the arguments of a call all that its frame ever holds?
static inline int
_PyRegions_KeepsArguments(PyCodeObject *code)
{
    const _PyCoCached *cached = _Py_atomic_load_ptr_acquire(&code->_co_cached);
    int known = cached ? _Py_atomic_load_int_relaxed(&cached->_co_stores) : 0;
    return (known ? known : _PyRegions_FindStores(code)) < 0;
}

// Is `index` the first instruction after the prologue?
extern int _PyRegions_IsStart(PyCodeObject *code, int index);
extern int _PyRegions_IsRaise(PyCodeObject *code, int index);
extern int _PyRegions_IsBackEdge(PyCodeObject *code, int index);
extern int _PyRegions_IsStatement(PyCodeObject *code, int index);

// Is `index` the call of an exit with an exception?
extern int _PyRegions_IsExitWithError(PyCodeObject *code, int index);

// If all that the code does is "return self.NAME.__exit__(...)", or the same
// with release(), return NAME.  If not, return NULL.
extern PyObject *_PyRegions_PassesOn(PyCodeObject *code);

// Can the code return anything but None and False?
extern int _PyRegions_MayReturnTrue(PyCodeObject *code);
// Does it read any of its parameters but the first?
extern int _PyRegions_ReadsArguments(PyCodeObject *code);

// Return the last instruction up to `index` that has a line number.
extern int _PyRegions_NearestWithLine(PyCodeObject *code, int index);

// Does `index` lie between a use of the name `first` and the return of the
// next call of `last`?
extern int _PyRegions_InSpan(PyCodeObject *code, int index, const char *first,
                             const char *last);

typedef struct {
    int call;
    int after;
} _PyRegionsCall;

// Find the first call of a global or a method.  Return 0 if there is none.
extern int _PyRegions_FindCall(PyCodeObject *code, const char *name,
                               _PyRegionsCall *call);

#endif /* !Py_INTERNAL_REGIONS_H */
