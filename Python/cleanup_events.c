/* What a watched thread does on leaving a region; see pycore_cleanup.h. */

#include "Python.h"
#include "pycore_cleanup.h"
#include "pycore_interrupt.h"

int
_PyCleanup_AtMark(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    _Py_CODEUNIT *mark = frame->instr_ptr;
    int kind = mark->op.arg & ~_PyRegions_NO_LINE;
    if (kind == 0 || (thread->hook == NULL && thread->held == NULL)) {
        return 0;
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int index = _PyInterpreterFrame_LASTI(frame);
    int position = _PyRegions_PositionAt(code, index);

    // Where branches meet a mark has no line, and giving it one would add a
    // line event.  A traceback needs one all the same.
    _Py_CODEUNIT *shown = mark;
    if (mark->op.arg & _PyRegions_NO_LINE) {
        shown = _PyCode_CODE(code) + _PyRegions_NearestWithLine(code, index);
    }
    int result = 0;
    if (_PyRegions_COUNT(position) == 0
        && (kind == _PyRegions_END_OF_CLEANUP
            || kind == _PyRegions_END_OF_SETUP)
        && _PyRegions_HasTable(code))
    {
        frame->instr_ptr = shown;
        result = _PyCleanup_CallHook(tstate, frame);
        frame->instr_ptr = mark;
    }
    if (result == 0) {
        result = _PyInterrupt_Poll(tstate);
    }
    if (result < 0) {
        frame->instr_ptr = shown;
    }
    return result;
}

void
_PyCleanup_Chain(PyObject *later, PyObject *earlier)
{
    assert(later != NULL && earlier != NULL);
    // Find the end of the chain, or its first link that is also in the chain
    // of `earlier`.  A limit is simpler than detecting user-made cycles.
    const int limit = 1000;
    PyBaseExceptionObject *link = (PyBaseExceptionObject *)later;
    for (int i = 0; i < limit && later != earlier; i++) {
        PyObject *shared = earlier;
        for (int j = 0; j < limit && shared != NULL; j++) {
            if (shared == (PyObject *)link) {
                return;
            }
            if (shared == link->context) {
                break;
            }
            shared = ((PyBaseExceptionObject *)shared)->context;
        }
        if (link->context == NULL || link->context == shared) {
            PyException_SetContext((PyObject *)link, Py_NewRef(earlier));
            return;
        }
        link = (PyBaseExceptionObject *)link->context;
    }
}

void
_PyCleanup_AtUnwind(PyThreadState *tstate, _PyInterpreterFrame *frame,
                    int index)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if ((thread->hook == NULL && thread->held == NULL)
        || _PyFrame_IsIncomplete(frame))
    {
        return;
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int level;
    int handler = _PyEval_FindHandler(code, index, &level);
    int from = _PyRegions_PositionAt(code, index);
    int to = _PyRegions_PositionAt(code, handler);
    if (to & _PyRegions_ENTRY) {
        to -= _PyRegions_ENTRY + _PyRegions_REGION;
    }

    // The exception in flight is the one being handled meanwhile, so that it
    // becomes the context of whatever is raised.
    PyObject *in_flight = PyErr_GetRaisedException();
    PyObject *handled = tstate->exc_info->exc_value;
    tstate->exc_info->exc_value = Py_NewRef(in_flight);
    int result = 0;
    if (_PyRegions_COUNT(from) > 0 && _PyRegions_COUNT(to) == 0) {
        result = _PyCleanup_CallHook(tstate, frame);
    }
    if (result == 0) {
        result = _PyInterrupt_PollUnwinding(tstate, to);
    }
    Py_XSETREF(tstate->exc_info->exc_value, handled);

    if (result == 0) {
        PyErr_SetRaisedException(in_flight);
        return;
    }
    Py_DECREF(in_flight);
    PyFrameObject *frame_object = _PyFrame_GetFrameObject(frame);
    if (frame_object != NULL) {
        (void)PyTraceBack_Here(frame_object);
    }
}
