/* Track cleanup regions during code generation; see pycore_regions.h.

   This file is part of compile.c.  The instruction sequence has a current
   position, which it gives to each instruction that is added. */

#define POSITION(C) (INSTR_SEQUENCE(C)->s_cleanup)

static int
cleanup_mark(struct compiler *c, location loc, int kind)
{
    int position = POSITION(c);
    POSITION(c) |= kind << _PyRegions_MARK_SHIFT;
    int result = _PyInstructionSequence_Addop(
        INSTR_SEQUENCE(c), _PyRegions_MARK_OPCODE, 0, loc);
    POSITION(c) = position;
    return result;
}

static void
cleanup_begin(struct compiler *c)
{
    POSITION(c) += _PyRegions_REGION;
}

// Begin a region with the two instructions that were just added, the
// SETUP_CLEANUP and PUSH_EXC_INFO that start an exception handler.
static void
cleanup_begin_handler(struct compiler *c)
{
    instr_sequence *seq = INSTR_SEQUENCE(c);
    assert(seq->s_instrs[seq->s_used - 1].i_opcode == PUSH_EXC_INFO);
    cleanup_begin(c);
    for (int i = seq->s_used - 2; i < seq->s_used; i++) {
        seq->s_instrs[i].i_cleanup = POSITION(c) | _PyRegions_ENTRY;
    }
}

// End a region that an exception leaves; unwinding takes the mark's place.
static void
cleanup_end_handler(struct compiler *c)
{
    assert(_PyRegions_COUNT(POSITION(c)) > 0);
    POSITION(c) -= _PyRegions_REGION;
}

static void
cleanup_begin_setup(struct compiler *c)
{
    assert(!(POSITION(c) & _PyRegions_SETUP));
    POSITION(c) += _PyRegions_REGION + _PyRegions_SETUP;
}

// Return the current position, less the setup of the "with" being compiled.
static int
cleanup_outside_setup(struct compiler *c)
{
    if (POSITION(c) & _PyRegions_SETUP) {
        return POSITION(c) - _PyRegions_REGION - _PyRegions_SETUP;
    }
    return POSITION(c);
}

static int
cleanup_end_setup(struct compiler *c)
{
    POSITION(c) = cleanup_outside_setup(c);
    return cleanup_mark(c, NO_LOCATION, _PyRegions_END_OF_SETUP);
}

// Leave whatever has been entered since the position was `outer`.  "return",
// "break" and "continue" do that for each block that they unwind, and then
// put the position back for the statements that follow them.
static int
cleanup_leave_to(struct compiler *c, int outer)
{
    if (POSITION(c) == outer) {
        return SUCCESS;
    }
    int kind = (_PyRegions_COUNT(POSITION(c)) > _PyRegions_COUNT(outer)
                ? _PyRegions_END_OF_CLEANUP : _PyRegions_END_OF_RERAISER);
    POSITION(c) = outer;
    return cleanup_mark(c, NO_LOCATION, kind);
}

static int
cleanup_end(struct compiler *c)
{
    return cleanup_leave_to(c, POSITION(c) - _PyRegions_REGION);
}

// Compile a copy of a "finally" body that is not reached by an exception.
static int
cleanup_visit_finally(struct compiler *c, asdl_stmt_seq *body)
{
    cleanup_begin(c);
    for (Py_ssize_t i = 0; i < asdl_seq_LEN(body); i++) {
        RETURN_IF_ERROR(compiler_visit_stmt(c, asdl_seq_GET(body, i)));
    }
    return cleanup_end(c);
}

// Mark the start of the body of a "try", if it has a "finally".
static int
cleanup_start_try(struct compiler *c, stmt_ty s)
{
    asdl_stmt_seq *finalbody = (s->kind == Try_kind ? s->v.Try.finalbody
                                                    : s->v.TryStar.finalbody);
    if (asdl_seq_LEN(finalbody) == 0) {
        return SUCCESS;
    }
    return cleanup_mark(c, LOC(s), _PyRegions_START_OF_TRY);
}

// Compile the body of an "except" clause.
static int
cleanup_visit_handler(struct compiler *c, excepthandler_ty handler)
{
    asdl_stmt_seq *body = handler->v.ExceptHandler.body;
    stmt_ty last = asdl_seq_GET(body, asdl_seq_LEN(body) - 1);
    int outer = POSITION(c);
    if (last->kind == Raise_kind && last->v.Raise.exc == NULL) {
        POSITION(c) += _PyRegions_RERAISER;
    }
    for (Py_ssize_t i = 0; i < asdl_seq_LEN(body); i++) {
        RETURN_IF_ERROR(compiler_visit_stmt(c, asdl_seq_GET(body, i)));
    }
    POSITION(c) = outer;
    return SUCCESS;
}
