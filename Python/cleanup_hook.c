/* frame.f_in_cleanup and the cleanup hook (PEP 419). */

#include "Python.h"
#include "pycore_cleanup.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()

int
_PyCleanup_FramePosition(_PyInterpreterFrame *frame)
{
    if (frame->owner != FRAME_OWNED_BY_THREAD
        && frame->owner != FRAME_OWNED_BY_GENERATOR)
    {
        return 0;   // It has finished, or is the eval loop's entry frame.
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    if (PyBytes_GET_SIZE(code->co_exceptiontable) == 0) {
        return 0;
    }
    return _PyRegions_PositionAt(code, _PyInterpreterFrame_LASTI(frame));
}

int
_PyCleanup_Count(_PyInterpreterFrame *frame)
{
    // While an exception is on its way out of a region, the instruction
    // pointer has yet to follow.
    int scopes = _PyCleanup_ScopesOn(_PyThreadState_GET(), frame);
    if (scopes & _PyCleanup_IN_HOOK) {
        return 0;
    }
    return _PyRegions_COUNT(_PyCleanup_FramePosition(frame));
}

PyObject *
_PyCleanup_GetCount(PyFrameObject *frame, void *Py_UNUSED(closure))
{
    return PyLong_FromLong(_PyCleanup_Count(frame->f_frame));
}

void
_PyCleanup_SetHook(PyThreadState *tstate, PyObject *hook)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _PyCleanup_AddWatchers(tstate->interp,
                           (hook != NULL) - (thread->hook != NULL));
    Py_XSETREF(thread->hook, Py_XNewRef(hook));
}

static int
is_inside_hook(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->scopes_used == 0) {
        return 0;
    }
    for (_PyInterpreterFrame *frame = tstate->current_frame; frame != NULL;
         frame = frame->previous)
    {
        if (_PyCleanup_ScopesOn(tstate, frame) & _PyCleanup_IN_HOOK) {
            return 1;
        }
    }
    return 0;
}

int
_PyCleanup_CallHook(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    assert(!PyErr_Occurred());
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->hook == NULL || is_inside_hook(tstate)) {
        return 0;
    }
    PyFrameObject *frame_object = _PyFrame_GetFrameObject(frame);
    if (frame_object == NULL) {
        return -1;
    }
    if (!_PyCleanup_EnterScope(tstate, _PyCleanup_IN_HOOK)) {
        PyErr_NoMemory();
        return -1;
    }
    PyObject *hook = Py_NewRef(thread->hook);
    PyObject *result = PyObject_CallOneArg(hook, (PyObject *)frame_object);
    if (result == NULL) {
        _PyCleanup_SetHook(tstate, NULL);
    }
    Py_XDECREF(result);
    Py_DECREF(hook);
    _PyCleanup_ExitScope(tstate, _PyCleanup_IN_HOOK);
    return result == NULL ? -1 : 0;
}

int
_PyCleanup_Jump(_PyInterpreterFrame *frame, int index)
{
    int before = _PyCleanup_Count(frame);
    frame->instr_ptr = _PyCode_CODE(_PyFrame_GetCode(frame)) + index;
    if (before > 0 && _PyCleanup_Count(frame) == 0) {
        return _PyCleanup_CallHook(_PyThreadState_GET(), frame);
    }
    return 0;
}
