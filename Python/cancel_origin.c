/* Find where a request to cancel comes from, with no help from its sender.

   Every event loop runs a timer, a callback or a task in a copy of the context
   that made it.  So when a loop is running, a copied context is given an
   *origin*: the task that copied it, a stamp of that task's holds, and the
   same for the tasks that led to that one.  A request is as deep as the origin
   of the context that it is made in.  A task is known by its context.

   A context variable would do as well, but programs can list those. */

#include "Python.h"
#include "pycore_cancel.h"
#include "pycore_regions.h"
#include "pycore_stacks.h"

#define MOST_CREATORS 8
// A timer's context is copied this few frames above the call that sets it.
#define TIMER_FRAMES 3

typedef struct {
    const void *task;   // Compared, never dereferenced.
    uint64_t stamp;
} creator;

typedef struct _PyCancelOrigin {
    PyTime_t timer_set;     // If it is a timer's, and in graceful mode; or 0.
    uint64_t generation;    // The callbacks that have passed it on.
    int count;
    creator creators[];     // The latest first.
} origin;

static size_t
size_of(int count)
{
    return sizeof(origin) + count * sizeof(creator);
}

// A signal's handler runs in whichever task it finds, but is no part of it.
static int
is_in_signal_handler(PyThreadState *tstate)
{
    if (_PyCleanup_Thread(tstate)->scopes_used == 0) {
        return 0;
    }
    for (const _PyInterpreterFrame *frame = tstate->current_frame;
         frame != NULL; frame = frame->previous)
    {
        if (_PyStacks_ScopeOn(tstate, frame, _PyScope_SIGNAL)) {
            return 1;
        }
        if (frame->owner == FRAME_OWNED_BY_GENERATOR) {
            break;
        }
    }
    return 0;
}

static int
is_calling(_PyInterpreterFrame *frame, const char *name)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(code->co_names); i++) {
        if (PyUnicode_EqualToUTF8(PyTuple_GET_ITEM(code->co_names, i), name)) {
            return _PyRegions_InSpan(code, _PyInterpreterFrame_LASTI(frame),
                                     name, name);
        }
    }
    return 0;
}

// Is the loop's call_at() or call_later() running?  It may be written in C.
static int
is_setting_timer(PyThreadState *tstate)
{
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    if (frame != NULL
        && (is_calling(frame, "call_at") || is_calling(frame, "call_later")))
    {
        return 1;
    }
    for (int i = 0; frame != NULL && i < TIMER_FRAMES; i++) {
        PyObject *name = _PyFrame_GetCode(frame)->co_name;
        if (PyUnicode_EqualToUTF8(name, "call_at")) {
            return 1;
        }
        frame = _PyFrame_GetFirstComplete(frame->previous);
    }
    return 0;
}

// If memory runs out, requests merely count as coming from outside.
void
_PyCancel_SetOrigin(PyContext *context)
{
    PyThreadState *tstate = _PyThreadState_GET();
    PyObject *loop = ((_PyThreadStateImpl *)tstate)->asyncio_running_loop;
    if (loop == NULL || Py_IsNone(loop) || !_PyCleanup_IsSafe(tstate->interp)
        || is_in_signal_handler(tstate))
    {
        return;
    }
    const origin *earlier = ((PyContext *)tstate->context)->ctx_origin;
    uint64_t stamp = _PyStacks_StampCoroutines(tstate);
    int in_task = stamp != 0;
    int kept = earlier ? Py_MIN(earlier->count, MOST_CREATORS - in_task) : 0;
    origin *made = PyMem_Malloc(size_of(in_task + kept));
    if (made == NULL) {
        return;
    }
    made->timer_set = 0;
    if (tstate->interp->cleanup.settler != NULL && is_setting_timer(tstate)) {
        (void)PyTime_MonotonicRaw(&made->timer_set);
    }
    made->generation = in_task || !earlier ? 0 : earlier->generation + 1;
    made->count = in_task + kept;
    if (in_task) {
        made->creators[0] = (creator){tstate->context, stamp};
    }
    for (int i = 0; i < kept; i++) {
        made->creators[in_task + i] = earlier->creators[i];
    }
    context->ctx_origin = made;
}

void
_PyCancel_CopyOrigin(PyContext *context, const PyContext *original)
{
    const origin *from = original->ctx_origin;
    context->ctx_origin = from ? PyMem_Malloc(size_of(from->count)) : NULL;
    if (context->ctx_origin != NULL) {
        memcpy(context->ctx_origin, from, size_of(from->count));
    }
}

static uint64_t
stamp_in(const origin *from, const void *task)
{
    for (int i = 0; from != NULL && i < from->count; i++) {
        if (from->creators[i].task == task) {
            return from->creators[i].stamp;
        }
    }
    return 0;
}

PyDoc_STRVAR(request_source_doc,
"request_source($module, context, is_running, /)\n--\n\n"
"Describe a request that is made now, to the task that has that context.\n\n"
"Return (stamp, origin, generation, timer).  The holds that had begun by the\n"
"stamp enclose the source.  origin tells sources apart, or is 0.  generation\n"
"counts the callbacks that have passed the request on.  timer is how long\n"
"the timer that makes it has run, or is negative.");

static PyObject *
request_source(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *context;
    int is_running;
    if (!PyArg_ParseTuple(args, "Op:request_source", &context, &is_running)) {
        return NULL;
    }
    PyThreadState *tstate = _PyThreadState_GET();
    const origin *from = NULL;
    uint64_t stamp = 0;
    if (tstate->context != NULL && !is_in_signal_handler(tstate)) {
        from = ((PyContext *)tstate->context)->ctx_origin;
        stamp = (is_running && context == tstate->context
                 ? _PyStacks_StampCoroutines(tstate)
                 : stamp_in(from, context));
    }
    double timer = -1;
    PyTime_t now;
    if (from != NULL && from->timer_set && PyTime_MonotonicRaw(&now) == 0) {
        timer = PyTime_AsSecondsDouble(now - from->timer_set);
    }
    uint64_t first = from && from->count ? from->creators[0].stamp : 0;
    uint64_t generation = from ? from->generation : 0;
    return Py_BuildValue("KKKd", (unsigned long long)stamp,
                         (unsigned long long)first,
                         (unsigned long long)generation, timer);
}

PyDoc_STRVAR(creation_stamp_doc,
"creation_stamp($module, child, parent, /)\n--\n\n"
"Return the stamp at which one task's context led to another's, or 0.");

static PyObject *
creation_stamp(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyContext *child;
    PyObject *parent;
    if (!PyArg_ParseTuple(args, "O!O:creation_stamp", &PyContext_Type, &child,
                          &parent))
    {
        return NULL;
    }
    return PyLong_FromUnsignedLongLong(stamp_in(child->ctx_origin, parent));
}

PyDoc_STRVAR(tick_doc,
"tick($module, /)\n--\n\n"
"Return a number that is greater than every stamp so far.");

static PyObject *
tick(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyLong_FromUnsignedLongLong(
        _PyStacks_Tick(_PyInterpreterState_GET()));
}

PyMethodDef _PyCancel_OriginMethods[] = {
    {"creation_stamp", creation_stamp, METH_VARARGS, creation_stamp_doc},
    {"request_source", request_source, METH_VARARGS, request_source_doc},
    {"tick", tick, METH_NOARGS, tick_doc},
    {NULL}
};
