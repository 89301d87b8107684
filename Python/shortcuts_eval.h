/* The eval loop's short cuts; see pycore_shortcuts.h.  This file is part of
   ceval.c. */

#include "pycore_shortcuts.h"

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

// Clear and pop a function's frame that nothing has looked at, or return 0.
static inline int
shortcut_pop_frame(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    if (frame->owner != FRAME_OWNED_BY_THREAD || frame->frame_obj != NULL
        || frame->f_locals != NULL
        || (PyObject **)frame == tstate->datastack_chunk->data)
    {
        return 0;
    }
    assert(tstate->current_frame != frame);
    PyObject **end = frame->localsplus + frame->stacktop;
    frame->stacktop = 0;
    tstate->c_recursion_remaining--;
    for (PyObject **local = frame->localsplus; local < end; local++) {
        Py_XDECREF(*local);
    }
    Py_DECREF(frame->f_funcobj);
    Py_DECREF(frame->f_executable);
    tstate->c_recursion_remaining++;
    tstate->datastack_top = (PyObject **)frame;
    return 1;
}

#define SHORTCUT_MAX_ARGUMENTS 8

static inline int
shortcut_can_call_method(PyThreadState *tstate, PyObject *callable,
                         PyObject *args, PyObject *kwargs)
{
    return (PyMethod_Check(callable)
            && PyTuple_GET_SIZE(args) < SHORTCUT_MAX_ARGUMENTS
            && (kwargs == NULL || PyDict_GET_SIZE(kwargs) == 0)
            && inlinable_code(tstate, PyMethod_GET_FUNCTION(callable)));
}

// Return a frame for method(*args), or NULL on error.  The references are
// stolen.
static Py_NO_INLINE _PyInterpreterFrame *
shortcut_method_frame(PyThreadState *tstate, PyObject *method, PyObject *args,
                      PyObject *no_kwargs)
{
    PyObject *stack[SHORTCUT_MAX_ARGUMENTS];
    Py_ssize_t count = PyTuple_GET_SIZE(args);
    stack[0] = Py_NewRef(PyMethod_GET_SELF(method));
    for (Py_ssize_t i = 0; i < count; i++) {
        stack[i + 1] = Py_NewRef(PyTuple_GET_ITEM(args, i));
    }
    _PyInterpreterFrame *frame = _PyEvalFramePushAndInit(
        tstate, (PyFunctionObject *)Py_NewRef(PyMethod_GET_FUNCTION(method)),
        NULL, stack, count + 1, NULL);
    Py_DECREF(method);
    Py_DECREF(args);
    Py_XDECREF(no_kwargs);
    return frame;
}

// In CALL_FUNCTION_EX, run a bound method as an inlined frame, as stock runs a
// function.
#define SHORTCUT_CALL_METHOD(CALLABLE, ARGS, KWARGS) \
    do { \
        if (shortcut_can_call_method(tstate, (CALLABLE), (ARGS), (KWARGS))) { \
            _PyInterpreterFrame *callee = shortcut_method_frame( \
                tstate, (CALLABLE), (ARGS), (KWARGS)); \
            STACK_SHRINK(oparg + 3); \
            if (callee == NULL) { \
                goto error; \
            } \
            frame->return_offset = 1; \
            DISPATCH_INLINED(callee); \
        } \
    } while (0)

// In GET_AWAITABLE: a coroutine that has not started is awaited as it is.
#define SHORTCUT_AWAIT(AWAITABLE) \
    do { \
        if (PyCoro_CheckExact(AWAITABLE) \
            && ((PyGenObject *)(AWAITABLE))->gi_frame_state == FRAME_CREATED) \
        { \
            DISPATCH(); \
        } \
    } while (0)

// In SEND.  A tool that monitors exceptions is to see the StopIteration.
#define SHORTCUT_CAN_STEP(RECEIVER, VALUE) \
    (Py_IS_TYPE((RECEIVER), &_PyAsyncGenASend_Type) && Py_IsNone(VALUE) \
     && tstate->interp->monitors.tools[PY_MONITORING_EVENT_RAISE] == 0)
