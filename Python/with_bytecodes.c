// Epilogue's instructions.  The cases generator reads this file after
// bytecodes.c; it is not compiled.  The helpers are in Python/with_inline.h
// and Python/edges_eval.h.
//
// Opcodes are numbered in order of name, and by whether their definition
// mentions its argument.  To keep stock's numbers, an override must not start
// or stop mentioning it, and a new instruction must be a specialisation whose
// name sorts after all of stock's.

// BEGIN BYTECODES //

        override pure inst(NOP, (--)) {
            #if TIER_ONE
            CLEANUP_AT_MARK();
            #endif
        }

        family(POP_TOP, 0) = {
            UNWATCHED_POP_TOP,
        };

        // A POP_TOP that a NOP follows, as it does at the end of most regions.
        inst(UNWATCHED_POP_TOP, (value --)) {
            DECREF_INPUTS();
            #if TIER_ONE
            CLEANUP_SKIP_MARK();
            #endif
        }

        // In a trace this stands for a mark, which tier one has to run if
        // anything is watching.
        tier2 op(_CHECK_CLEANUP_UNWATCHED, (--)) {
            DEOPT_IF(CLEANUP_IS_WATCHED());
        }

        override tier1 inst(BEFORE_WITH, (mgr -- exit, res)) {
            res = NULL;
            WITH_ENTER(mgr, 0, exit, res);
        }

        override tier1 inst(BEFORE_ASYNC_WITH, (mgr -- exit, res)) {
            res = NULL;
            WITH_ENTER(mgr, 1, exit, res);
        }

        override tier1 inst(WITH_EXCEPT_START, (exit, unused, unused, exc -- exit, unused, unused, exc, res)) {
            assert(PyExceptionInstance_Check(exc));
            _PyBoundExitObject *bound = (_PyBoundExitObject *)exit;
            if (_PyBoundExit_CanInline(tstate->interp, exit)
                && inlinable_code(tstate, bound->method))
            {
                _PyInterpreterFrame *callee = with_exit_frame(
                    tstate, Py_NewRef(bound->method), Py_NewRef(bound->self),
                    bound->is_leave, exc);
                if (callee == NULL) {
                    ERROR_NO_POP();
                }
                frame->return_offset = 1;
                DISPATCH_INLINED(callee);
            }
            res = with_call_exit_for(exit, exc);
            ERROR_IF(res == NULL, error);
        }

        // The CALL of exit(None, None, None).  None is immortal.
        tier1 inst(WITH_EXIT_CALL, (unused/1, unused/2, exit, type, args[oparg] -- res)) {
            _PyBoundExitObject *bound = (_PyBoundExitObject *)exit;
            DEOPT_IF(!with_is_exit_call(tstate, oparg, exit, type, args));
            STAT_INC(CALL, hit);
            PyObject *method = bound->method;
            PyObject *self = bound->self;
            int is_leave = bound->is_leave;
            with_take_exit(tstate->interp, bound);
            if (with_can_inline_exit(tstate, method)) {
                _PyInterpreterFrame *callee = with_exit_frame(
                    tstate, method, self, is_leave, Py_None);
                STACK_SHRINK(4);
                if (callee == NULL) {
                    ERROR_NO_POP();
                }
                frame->return_offset = 1 + INLINE_CACHE_ENTRIES_CALL;
                DISPATCH_INLINED(callee);
            }
            res = with_call_exit(tstate, method, self, is_leave);
            ERROR_IF(res == NULL, error);
            CHECK_EVAL_BREAKER();
        }

// END BYTECODES //
