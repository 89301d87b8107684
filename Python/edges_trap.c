/* Make edges of calls and returns; see pycore_edges.h.

   When a finalizer ends or a generator yields, no edge is passed, and the eval
   breaker is not checked until after the next call, which might block or do
   harm.  Rather than test in every call, the code on the stack is instrumented
   for as long as someone needs it to be.  The events are local ones of the
   tool that sys.setprofile() uses, which itself sets only global ones;
   sys.monitoring gives no access to that tool. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_instruments.h"
#include "pycore_pystate.h"     // _PyThreadState_GET()

#define TOOL PY_MONITORING_SYS_PROFILE_ID
#define EVENTS \
    ((1 << PY_MONITORING_EVENT_CALL) | (1 << PY_MONITORING_EVENT_PY_RETURN))

static int
set_events(PyCodeObject *code, _PyMonitoringEventSet events)
{
#if PY_MICRO_VERSION < 10
    // It stops the world itself (python/cpython#137400).
    return _PyMonitoring_SetLocalEvents(code, TOOL, events);
#else
    PyInterpreterState *interp = _PyInterpreterState_GET();
    _PyEval_StopTheWorld(interp);
    int result = _PyMonitoring_SetLocalEvents(code, TOOL, events);
    _PyEval_StartTheWorld(interp);
    return result;
#endif
}

// If memory runs out, the subscriber merely hears of a later edge.
void
_PyEdges_TrapCode(PyThreadState *tstate, PyCodeObject *code, int stepwise)
{
    assert(!PyErr_Occurred());
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (thread->trapped == NULL) {
        thread->trapped = PyList_New(0);
    }
    _PyMonitoringEventSet events, wanted = (
        EVENTS | (stepwise ? 1 << PY_MONITORING_EVENT_INSTRUCTION : 0));
    if (thread->trapped != NULL
        && _PyMonitoring_GetLocalEvents(code, TOOL, &events) == 0
        && (events & wanted) != wanted
        && PyList_Append(thread->trapped, (PyObject *)code) == 0)
    {
        (void)set_events(code, wanted);
    }
    PyErr_Clear();
}

void
_PyEdges_SetTrap(PyThreadState *tstate, int stepwise)
{
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyStacks_Caller(frame))
    {
        _PyEdges_TrapCode(tstate, _PyFrame_GetCode(frame), stepwise);
    }
}

void
_PyEdges_RemoveTrap(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    PyObject *trapped = thread->trapped;
    if (trapped == NULL) {
        return;
    }
    thread->trapped = NULL;
    // Another thread's trap is left: the world may be stopped already.
    if (tstate == _PyThreadState_GET()) {
        PyObject *raised = PyErr_GetRaisedException();
        for (Py_ssize_t i = 0; i < PyList_GET_SIZE(trapped); i++) {
            PyCodeObject *code = (PyCodeObject *)PyList_GET_ITEM(trapped, i);
            if (set_events(code, 0) < 0) {
                PyErr_Clear();
            }
        }
        PyErr_SetRaisedException(raised);
    }
    Py_DECREF(trapped);
}
