/* frame.f_in_cleanup and the cleanup hook (PEP 419). */

#include "Python.h"
#include "pycore_cleanup_hook.h"
#include "pycore_edges.h"
#include "pycore_stacks.h"

static int
count_of(_PyInterpreterFrame *frame)
{
    // While an exception is on its way out of a region, the instruction
    // pointer has yet to follow.
    if (_PyStacks_ScopeOn(_PyThreadState_GET(), frame, _PyScope_HOOK)) {
        return 0;
    }
    return _PyRegions_COUNT(_PyStacks_Position(frame));
}

PyObject *
_PyCleanup_GetCount(PyFrameObject *frame, void *Py_UNUSED(closure))
{
    return PyLong_FromLong(count_of(frame->f_frame));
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
        if (_PyStacks_ScopeOn(tstate, frame, _PyScope_HOOK)) {
            return 1;
        }
    }
    return 0;
}

// The count of `frame` has fallen to zero.
static int
call_hook(PyThreadState *tstate, _PyInterpreterFrame *frame)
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
    if (!_PyStacks_EnterScope(tstate, _PyScope_HOOK)) {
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
    _PyStacks_ExitScope(tstate, _PyScope_HOOK);
    return result == NULL ? -1 : 0;
}

static int
at_edge(PyThreadState *tstate, const _PyEdge *edge)
{
    int left_region = (edge->kind == _PyRegions_END_OF_CLEANUP
                       || edge->kind == _PyRegions_END_OF_SETUP
                       || _PyRegions_COUNT(edge->from) > 0);
    if (!left_region || _PyRegions_COUNT(edge->to) > 0) {
        return 0;
    }
    _Py_CODEUNIT *actual = edge->frame->instr_ptr;
    edge->frame->instr_ptr = _PyEdges_Shown(edge);
    int result = call_hook(tstate, edge->frame);
    edge->frame->instr_ptr = actual;
    return result;
}

void
_PyCleanup_SetHook(PyThreadState *tstate, PyObject *hook)
{
    _PyEdges_Subscribe(tstate, _PyEdges_FOR_HOOK, hook ? at_edge : NULL);
    Py_XSETREF(_PyCleanup_Thread(tstate)->hook, Py_XNewRef(hook));
}

int
_PyCleanup_Jump(_PyInterpreterFrame *frame, int index)
{
    int before = count_of(frame);
    frame->instr_ptr = _PyCode_CODE(_PyFrame_GetCode(frame)) + index;
    if (before > 0 && count_of(frame) == 0) {
        return call_hook(_PyThreadState_GET(), frame);
    }
    return 0;
}
