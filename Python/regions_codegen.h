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

// The item's expression has been evaluated.
static void
cleanup_begin_enter(struct compiler *c)
{
    POSITION(c) |= _PyRegions_ENTERING;
}

// Return the current position, less the setup of the "with" being compiled.
static int
cleanup_outside_setup(struct compiler *c)
{
    if (POSITION(c) & _PyRegions_SETUP) {
        return ((POSITION(c) - _PyRegions_REGION)
                & ~(_PyRegions_SETUP | _PyRegions_ENTERING));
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
    if (_PyRegions_DEPTH(POSITION(c)) == _PyRegions_DEPTH(outer)) {
        POSITION(c) = outer;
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

static int
cleanup_visit_body(struct compiler *c, asdl_stmt_seq *body)
{
    for (Py_ssize_t i = 0; i < asdl_seq_LEN(body); i++) {
        RETURN_IF_ERROR(compiler_visit_stmt(c, asdl_seq_GET(body, i)));
    }
    return SUCCESS;
}

// Compile a copy of a "finally" body that is not reached by an exception.
static int
cleanup_visit_finally(struct compiler *c, asdl_stmt_seq *body)
{
    cleanup_begin(c);
    RETURN_IF_ERROR(cleanup_visit_body(c, body));
    return cleanup_end(c);
}

// Does every path that reaches the end of `body` end in a bare "raise"?
static int
cleanup_ends_in_reraise(asdl_stmt_seq *body)
{
    if (asdl_seq_LEN(body) == 0) {
        return 0;
    }
    stmt_ty last = asdl_seq_GET(body, asdl_seq_LEN(body) - 1);
    switch (last->kind) {
        case Raise_kind:
            return last->v.Raise.exc == NULL;
        case If_kind:
            return (cleanup_ends_in_reraise(last->v.If.body)
                    && cleanup_ends_in_reraise(last->v.If.orelse));
        case Try_kind:
            return (cleanup_ends_in_reraise(last->v.Try.finalbody)
                    || (asdl_seq_LEN(last->v.Try.handlers) == 0
                        && cleanup_ends_in_reraise(last->v.Try.body)));
        default:
            return 0;
    }
}

static int cleanup_has_way_out(asdl_stmt_seq *body, int in_loop);

static int
cleanup_try_has_way_out(stmt_ty s, int in_loop)
{
    // Try and TryStar have the same members.
    int found = (cleanup_has_way_out(s->v.Try.body, in_loop)
                 || cleanup_has_way_out(s->v.Try.orelse, in_loop)
                 || cleanup_has_way_out(s->v.Try.finalbody, in_loop));
    for (Py_ssize_t i = 0; i < asdl_seq_LEN(s->v.Try.handlers); i++) {
        excepthandler_ty handler = asdl_seq_GET(s->v.Try.handlers, i);
        found |= cleanup_has_way_out(handler->v.ExceptHandler.body, in_loop);
    }
    return found;
}

static int
cleanup_is_way_out(stmt_ty s, int in_loop)
{
#define BODY(KIND, IN_LOOP) cleanup_has_way_out(s->v.KIND.body, IN_LOOP)
#define ORELSE(KIND) cleanup_has_way_out(s->v.KIND.orelse, in_loop)
    int found = 0;
    switch (s->kind) {
        case Return_kind:
            return 1;
        case Raise_kind:
            return s->v.Raise.exc != NULL;
        case Break_kind:
        case Continue_kind:
            return !in_loop;
        case If_kind:
            return BODY(If, in_loop) || ORELSE(If);
        case For_kind:
            return BODY(For, 1) || ORELSE(For);
        case AsyncFor_kind:
            return BODY(AsyncFor, 1) || ORELSE(AsyncFor);
        case While_kind:
            return BODY(While, 1) || ORELSE(While);
        case With_kind:
            return BODY(With, in_loop);
        case AsyncWith_kind:
            return BODY(AsyncWith, in_loop);
        case Try_kind:
        case TryStar_kind:
            return cleanup_try_has_way_out(s, in_loop);
        case Match_kind:
            for (Py_ssize_t i = 0; i < asdl_seq_LEN(s->v.Match.cases); i++) {
                found |= cleanup_has_way_out(
                    asdl_seq_GET(s->v.Match.cases, i)->body, in_loop);
            }
            return found;
        default:
            return 0;
    }
#undef BODY
#undef ORELSE
}

// Can a statement in `body` leave it, other than a bare "raise"?
static int
cleanup_has_way_out(asdl_stmt_seq *body, int in_loop)
{
    for (Py_ssize_t i = 0; i < asdl_seq_LEN(body); i++) {
        if (cleanup_is_way_out(asdl_seq_GET(body, i), in_loop)) {
            return 1;
        }
    }
    return 0;
}

static int
cleanup_is_guard(stmt_ty s)
{
    Py_ssize_t handlers = asdl_seq_LEN(s->v.Try.handlers);
    if (asdl_seq_LEN(s->v.Try.finalbody) > 0) {
        return 1;
    }
    excepthandler_ty last = asdl_seq_GET(s->v.Try.handlers, handlers - 1);
    expr_ty type = last->v.ExceptHandler.type;
    return ((type == NULL
             || (type->kind == Name_kind && _PyUnicode_EqualToASCIIString(
                     type->v.Name.id, "BaseException")))
            && cleanup_ends_in_reraise(last->v.ExceptHandler.body));
}

// Compile the body of a "try" or a "try ... except*".
static int
cleanup_visit_try(struct compiler *c, stmt_ty s)
{
    int outer = POSITION(c);
    if (cleanup_is_guard(s)) {
        POSITION(c) |= _PyRegions_GUARDED;
        RETURN_IF_ERROR(cleanup_mark(c, LOC(s), _PyRegions_START_OF_TRY));
    }
    RETURN_IF_ERROR(cleanup_visit_body(c, s->v.Try.body));
    POSITION(c) = outer;
    return SUCCESS;
}

// Compile the body of an "except" clause.
static int
cleanup_visit_handler(struct compiler *c, excepthandler_ty handler)
{
    asdl_stmt_seq *body = handler->v.ExceptHandler.body;
    int outer = POSITION(c);
    if (cleanup_ends_in_reraise(body)) {
        POSITION(c) += (cleanup_has_way_out(body, 0) ? _PyRegions_RETRY
                                                     : _PyRegions_RERAISER);
    }
    RETURN_IF_ERROR(cleanup_visit_body(c, body));
    POSITION(c) = outer;
    return SUCCESS;
}
