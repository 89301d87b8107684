/* Tell a thread's subscribers of an edge; see pycore_edges.h. */

#include "Python.h"
#include "pycore_edges.h"
#include "pycore_instruments.h"
#include "pycore_stacks.h"

void
_PyEdges_Subscribe(PyThreadState *tstate, int slot,
                   _PyEdgeSubscriber subscriber)
{
    _PyEdgeSubscriber *current = &_PyCleanup_Thread(tstate)->subscribers[slot];
    _PyCleanup_AddWatchers(tstate->interp,
                           (subscriber != NULL) - (*current != NULL));
    *current = subscriber;
}

static int
has_subscribers(PyThreadState *tstate)
{
    const _PyEdgeSubscriber *all = _PyCleanup_Thread(tstate)->subscribers;
    static_assert(_PyEdges_SUBSCRIBERS == 4, "one term for each");
    return all[0] || all[1] || all[2] || all[3];
}

static int
publish_to(PyThreadState *tstate, const _PyEdge *edge, int first, int end)
{
    for (int slot = first; slot < end; slot++) {
        _PyEdgeSubscriber subscriber =
            _PyCleanup_Thread(tstate)->subscribers[slot];
        if (subscriber != NULL && subscriber(tstate, edge) < 0) {
            return -1;
        }
    }
    return 0;
}

static int
publish(PyThreadState *tstate, const _PyEdge *edge)
{
    return publish_to(tstate, edge, 0, _PyEdges_SUBSCRIBERS);
}

// Where branches meet a mark has no line, and giving it one would add a line
// event.  A traceback needs one all the same.
_Py_CODEUNIT *
_PyEdges_Shown(const _PyEdge *edge)
{
    if (edge->kind >= _PyEdge_UNWIND) {
        return edge->frame->instr_ptr;
    }
    PyCodeObject *code = _PyFrame_GetCode(edge->frame);
    return _PyCode_CODE(code) + _PyRegions_NearestWithLine(code, edge->index);
}

int
_PyEdges_AtMark(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    int kind = _PyRegions_MarkKind(frame);
    if (kind == 0 || kind >= _PyEdge_UNWIND
        || (frame->frame_obj == NULL && !has_subscribers(tstate)))
    {
        return 0;
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int index = _PyInterpreterFrame_LASTI(frame);
    _PyEdge edge = {.kind = kind, .frame = frame, .index = index,
                    .to = _PyRegions_PositionAt(code, index)};
    _PyStacks_Unstamp(tstate->interp, frame, edge.to);
    if (_PyRegions_TableVersion(code) == 0 || publish(tstate, &edge) == 0) {
        return 0;
    }
    frame->instr_ptr = _PyEdges_Shown(&edge);
    return -1;
}

static void
publish_unwinding(PyThreadState *tstate, const _PyEdge *edge, int first,
                  int end)
{
    // The exception in flight is the one being handled meanwhile, so that it
    // becomes the context of whatever is raised.
    PyObject *in_flight = PyErr_GetRaisedException();
    PyObject *handled = tstate->exc_info->exc_value;
    tstate->exc_info->exc_value = Py_NewRef(in_flight);
    int result = publish_to(tstate, edge, first, end);
    Py_XSETREF(tstate->exc_info->exc_value, handled);

    if (result == 0) {
        PyErr_SetRaisedException(in_flight);
        return;
    }
    int is_new = tstate->current_exception != in_flight;
    Py_DECREF(in_flight);
    PyFrameObject *frame_object = _PyFrame_GetFrameObject(edge->frame);
    if (is_new && frame_object != NULL) {
        (void)PyTraceBack_Here(frame_object);
    }
}

void
_PyEdges_AtUnwind(PyThreadState *tstate, _PyInterpreterFrame *frame, int index)
{
    if (_PyFrame_IsIncomplete(frame)) {
        return;
    }
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int level;
    _PyEdge edge = {.kind = _PyEdge_UNWIND, .frame = frame, .index = index};
    edge.handler = _PyEval_FindHandler(code, index, &level);
    edge.is_leaving = edge.handler < 0;
    if (PyBytes_GET_SIZE(code->co_exceptiontable) > 0) {
        edge.from = _PyRegions_PositionAt(code, index);
        edge.to = _PyRegions_PositionAfterRaise(code, index);
        _PyStacks_Unstamp(tstate->interp, frame, edge.to);
    }
    if (has_subscribers(tstate)) {
        edge.handled = tstate->exc_info->exc_value;
        const int last = _PyEdges_FOR_TERMINATION;
        publish_unwinding(tstate, &edge, 0, last);
        publish_unwinding(tstate, &edge, last, last + 1);
    }
}

int
_PyEdges_AtTrap(PyThreadState *tstate, _PyInterpreterFrame *frame, int event,
                PyObject *callable)
{
    _PyEdge edge = {.frame = frame, .index = _PyInterpreterFrame_LASTI(frame)};
    switch (event) {
        case PY_MONITORING_EVENT_CALL:
            edge.kind = _PyEdge_CALL;
            edge.callable = callable;
            break;
        case PY_MONITORING_EVENT_PY_RETURN:
            edge.kind = _PyEdge_RETURN;
            edge.is_leaving = 1;
            break;
        case PY_MONITORING_EVENT_PY_YIELD:  // Only a tracer asks for these.
            if (_PyRegions_Suspension(_PyFrame_GetCode(frame), edge.index)
                == _PyRegions_RELAY)
            {
                return 0;
            }
            edge.kind = _PyEdge_RETURN;
            break;
        case PY_MONITORING_EVENT_INSTRUCTION:
            edge.kind = _PyEdge_INSTRUCTION;
            break;
        default:
            return 0;
    }
    return publish(tstate, &edge);
}
