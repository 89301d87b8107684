/* The fast paths of "with".  This file is part of ceval.c.

   Stock looks up and binds two methods for every statement, and calls
   __enter__ from C, which re-enters the eval loop.  Here one cache lookup
   finds both methods, a pooled bound exit is the only object involved, and
   Python methods run as inlined frames.  Nothing about a function is cached,
   so its code and defaults may change at any time.

   Whatever these paths decline is done by _PyWith_Enter() or by an ordinary
   call of the bound exit. */

#include "pycore_regions.h"
#include "pycore_shortcuts.h"
#include "pycore_with.h"

// Return the code of `method` if it can run as an inlined frame.
static inline PyCodeObject *
inlinable_code(PyThreadState *tstate, PyObject *method)
{
    if (!PyFunction_Check(method) || tstate->interp->eval_frame != NULL
        || ((PyFunctionObject *)method)->vectorcall != _PyFunction_Vectorcall)
    {
        return NULL;
    }
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(method);
    return (code->co_flags & CO_OPTIMIZED) ? code : NULL;
}

// On stock the bound method keeps the manager until the exit has returned.  An
// inlined frame has the only reference, and releases it first of its locals.
static inline int
with_can_inline_exit(PyThreadState *tstate, PyObject *method)
{
    PyCodeObject *code = inlinable_code(tstate, method);
    return code != NULL && _PyRegions_KeepsArguments(code);
}

// Return a bound exit, which steals methods->exit.  On error, release both
// methods and return NULL.
static inline PyObject *
with_new_exit(PyInterpreterState *interp, const _PyInterpreterFrame *frame,
              const _PyWithMethods *methods, PyObject *manager)
{
    _PyCleanupInterpState *state = &interp->cleanup;
    _PyBoundExitObject *bound;
    if (_PyWith_HAS_POOL && state->pool_used > 0) {
        bound = (_PyBoundExitObject *)state->pool[--state->pool_used];
    }
    else {
        bound = _PyBoundExit_Alloc(interp);
        if (bound == NULL) {
            Py_DECREF(methods->enter);
            Py_DECREF(methods->exit);
            return NULL;
        }
    }
    bound->method = methods->exit;
    bound->self = Py_NewRef(manager);
    bound->is_leave = methods->is_leave;
    // Any other frame is running, and so cannot be part of a dead cycle.
    if (frame->owner == FRAME_OWNED_BY_GENERATOR) {
        _PyObject_GC_TRACK(bound);
    }
    return (PyObject *)bound;
}

// Trade a reference to `bound` for references to its method and its self.
static inline void
with_take_exit(PyInterpreterState *interp, _PyBoundExitObject *bound)
{
    _PyCleanupInterpState *state = &interp->cleanup;
    if (Py_REFCNT(bound) == 1 && _PyBoundExit_PoolHasRoom(interp)) {
        if (_PyObject_GC_IS_TRACKED(bound)) {
            _PyObject_GC_UNTRACK(bound);
        }
        bound->method = NULL;
        bound->self = NULL;
        state->pool[state->pool_used++] = (PyObject *)bound;
    }
    else {
        Py_INCREF(bound->method);
        Py_INCREF(bound->self);
        Py_DECREF(bound);
    }
}

// Can a frame be pushed and filled directly?  `flags` is 0 or CO_VARARGS.
static inline int
with_fits(PyThreadState *tstate, const PyCodeObject *code, int argcount,
          int flags)
{
    return (code->co_argcount == argcount && code->co_kwonlyargcount == 0
            && (code->co_flags & (CO_VARARGS | CO_VARKEYWORDS)) == flags
            && _PyThreadState_HasStackSpace(tstate, code->co_framesize));
}

// Return a frame for __enter__ that steals the references, or else NULL.
static inline _PyInterpreterFrame *
with_enter_frame(PyThreadState *tstate, PyObject *enter, PyObject *manager)
{
    PyCodeObject *code = inlinable_code(tstate, enter);
    if (code == NULL || !with_fits(tstate, code, 1, 0)
        || !_PyShortcut_HasRoom(tstate))
    {
        return NULL;
    }
    _PyInterpreterFrame *frame = _PyFrame_PushUnchecked(
        tstate, (PyFunctionObject *)enter, 1);
    frame->localsplus[0] = manager;
    return frame;
}

// Return a frame for an inlinable exit, or NULL on error.  References to
// `method` and `self` are stolen.  `exception` may be None.
static inline Py_ALWAYS_INLINE _PyInterpreterFrame *
with_exit_frame(PyThreadState *tstate, PyObject *method, PyObject *self,
                int is_leave, PyObject *exception)
{
    PyFunctionObject *function = (PyFunctionObject *)method;
    PyCodeObject *code = (PyCodeObject *)function->func_code;
    int count = _PyWith_CountArguments(method, self, is_leave);

    PyObject *args[] = {self, exception, Py_None, Py_None};
    if (!Py_IsNone(exception) && count > 0) {
        Py_INCREF(exception);
        if (count == 3) {
            PyObject *tb = ((PyBaseExceptionObject *)exception)->traceback;
            args[1] = Py_NewRef(Py_TYPE(exception));
            args[2] = exception;
            args[3] = tb == NULL ? Py_None : Py_NewRef(tb);
        }
    }

    _PyInterpreterFrame *frame;
    if (count == 1 && with_fits(tstate, code, 2, 0)) {
        frame = _PyFrame_PushUnchecked(tstate, function, 2);
        frame->localsplus[1] = args[1];
    }
    else if (count == 3 && with_fits(tstate, code, 4, 0)) {
        frame = _PyFrame_PushUnchecked(tstate, function, 4);
        frame->localsplus[1] = args[1];
        frame->localsplus[2] = args[2];
        frame->localsplus[3] = args[3];
    }
    else if (count == 3 && Py_IsNone(exception)
             && with_fits(tstate, code, 1, CO_VARARGS))
    {
        frame = _PyFrame_PushUnchecked(tstate, function, 2);
        frame->localsplus[1] = Py_NewRef(tstate->interp->cleanup.three_nones);
    }
    else {
        // A copy, so that `args` need not live in memory on the paths above.
        PyObject *stack[] = {self, args[1], args[2], args[3]};
        return _PyEvalFramePushAndInit(tstate, function, NULL, stack,
                                       count + 1, NULL);
    }
    frame->localsplus[0] = self;
    return frame;
}

// Call a C method whose `self` is known to be of the right type, if it takes
// the tuple `args` as it is.  Return 0 to decline.
static inline int
with_call_c(PyThreadState *tstate, PyObject *method, PyObject *self,
            PyObject *args, PyObject **result)
{
    if (!Py_IS_TYPE(method, &PyMethodDescr_Type)
        || !_PyShortcut_HasRoom(tstate))
    {
        return 0;
    }
    PyMethodDef *def = ((PyMethodDescrObject *)method)->d_method;
    int flags = def->ml_flags;
    if (flags == METH_NOARGS && PyTuple_GET_SIZE(args) == 0) {
        args = NULL;
    }
    else if ((flags & ~METH_KEYWORDS) != METH_VARARGS) {
        return 0;
    }
    _Py_EnterRecursiveCallTstateUnchecked(tstate);
    if (flags & METH_KEYWORDS) {
        *result = _PyCFunctionWithKeywords_TrampolineCall(
            (PyCFunctionWithKeywords)(void (*)(void))def->ml_meth,
            self, args, NULL);
    }
    else {
        *result = _PyCFunction_TrampolineCall(def->ml_meth, self, args);
    }
    _Py_LeaveRecursiveCallTstate(tstate);
    if ((*result == NULL) != (tstate->current_exception != NULL)) {
        *result = _Py_CheckFunctionResult(tstate, method, *result, NULL);
    }
    return 1;
}

// Call a cached __enter__ that cannot be inlined, and release it.
static PyObject *
with_call_enter(PyThreadState *tstate, PyObject *enter, PyObject *manager)
{
    PyObject *no_arguments = (PyObject *)&_Py_SINGLETON(tuple_empty);
    PyObject *result;
    if (!with_call_c(tstate, enter, manager, no_arguments, &result)) {
        result = PyObject_CallOneArg(enter, manager);
    }
    Py_DECREF(enter);
    return result;
}

// Call an exit that cannot be inlined, with no exception.  References to
// `method` and `self` are stolen.
static PyObject *
with_call_exit(PyThreadState *tstate, PyObject *method, PyObject *self,
               int is_leave)
{
    PyObject *nones = tstate->interp->cleanup.three_nones;
    PyObject *result;
    if (_PyWith_CountArguments(method, self, is_leave) != 3
        || !with_call_c(tstate, method, self, nones, &result))
    {
        result = _PyWith_CallExit(method, self, is_leave,
                                  _PyTuple_ITEMS(nones));
    }
    Py_DECREF(method);
    Py_DECREF(self);
    return result;
}

// Call whatever three-argument callable is on the stack.
static PyObject *
with_call_exit_for(PyObject *exit, PyObject *exception)
{
    PyObject *traceback = PyException_GetTraceback(exception);
    PyObject *args[] = {NULL, PyExceptionInstance_Class(exception), exception,
                        traceback == NULL ? Py_None : traceback};
    PyObject *result = PyObject_Vectorcall(
        exit, args + 1, 3 | PY_VECTORCALL_ARGUMENTS_OFFSET, NULL);
    Py_XDECREF(traceback);
    return result;
}

// Is this CALL that of exit(None, None, None), for a bound exit?
static inline int
with_is_exit_call(PyThreadState *tstate, int oparg, PyObject *callable,
                  PyObject *first, PyObject *const *rest)
{
    return (oparg == 2 && _PyBoundExit_CanInline(tstate->interp, callable)
            && Py_IsNone(first) && Py_IsNone(rest[0]) && Py_IsNone(rest[1]));
}

// The free-threaded build never rewrites an instruction, so there CALL hands
// over each time.
#define WITH_EXIT_CALL_UNSPECIALIZED(CALLABLE, FIRST, REST) \
    do { \
        if (with_is_exit_call(tstate, oparg, (CALLABLE), (FIRST), (REST)) \
            && opcode == CALL) \
        { \
            next_instr = this_instr; \
            opcode = WITH_EXIT_CALL; \
            DISPATCH_GOTO(); \
        } \
    } while (0)

/* The body of BEFORE_WITH and BEFORE_ASYNC_WITH.  The exit takes the manager's
   place on the stack before __enter__ runs, so that it is there if the body is
   skipped.  Then this dispatches to an inlined __enter__, sets RESULT or goes
   to "error".  There is no check for signals in between: once __enter__ has
   returned, the next instruction has the body's handler. */
#define WITH_ENTER(MANAGER, IS_ASYNC, EXIT, RESULT) \
    do { \
        _PyWithMethods methods; \
        int is_cached = _PyWith_GetCached(tstate->interp, Py_TYPE(MANAGER), \
                                          (IS_ASYNC), &methods); \
        if (is_cached) { \
            (EXIT) = with_new_exit(tstate->interp, frame, &methods, \
                                   (MANAGER)); \
        } \
        else { \
            PyObject *found = NULL; \
            (RESULT) = _PyWith_Enter(tstate, (MANAGER), (IS_ASYNC), &found); \
            (EXIT) = found; \
        } \
        if ((EXIT) == NULL) { \
            goto error; \
        } \
        stack_pointer[-1] = (EXIT); \
        if (is_cached) { \
            _PyInterpreterFrame *callee = \
                with_enter_frame(tstate, methods.enter, (MANAGER)); \
            if (callee != NULL) { \
                frame->return_offset = 1; \
                DISPATCH_INLINED(callee); \
            } \
            (RESULT) = with_call_enter(tstate, methods.enter, (MANAGER)); \
        } \
        Py_DECREF(MANAGER); \
        if ((RESULT) == NULL) { \
            goto error; \
        } \
    } while (0)
