/* Graceful mode's switch, and the functions that the library's side of
   termination calls (Lib/_graceful.py). */

#include "Python.h"
#include "pycore_frame.h"
#include "pycore_graceful.h"
#include "pycore_interrupt.h"
#include "pycore_roles.h"

#include <pthread.h>
#include <time.h>

int
_PyGraceful_Configure(PyInterpreterState *interp, int enabled)
{
    _PyCleanupInterpState *state = &interp->cleanup;
    // Termination must need no import, so all that it uses is loaded now.
    if (enabled && state->graceful_module == NULL) {
        if (_PyRoles_Load(interp) < 0) {
            return -1;
        }
        const char *names[] = {"_graceful_trio", "_graceful_xdist",
                               "_graceful"};
        PyObject *module = NULL;
        for (size_t i = 0; i < Py_ARRAY_LENGTH(names); i++) {
            Py_XSETREF(module, PyImport_ImportModule(names[i]));
            if (module == NULL) {
                return -1;
            }
        }
        Py_XSETREF(state->graceful_module, module);
        Py_XDECREF(PyObject_CallMethod(module, "check_in", NULL));
        PyErr_Clear();
    }
    state->answer = _PyGraceful_Answer;
    state->settler = enabled ? &_PyGraceful_Settler : NULL;
    if (enabled) {
        _Py_atomic_store_int(&state->safe_interrupts, 1);
    }
    return 0;
}

PyDoc_STRVAR(is_terminating_doc,
"is_terminating($module, /)\n--\n\n"
"Return whether SIGTERM or SIGHUP is unwinding the process.");

static PyObject *
is_terminating(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyGraceful_Signal());
}

PyDoc_STRVAR(is_abandoning_doc,
"is_abandoning($module, /)\n--\n\n"
"Return whether the caller is closing what termination has cut short.\n\n"
"That is so in the exit of a 'with' that is unwinding, and in the last\n"
"finalizers.  It is not so when the program calls close() itself.");

static PyObject *
is_abandoning(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyGraceful_IsAbandoning());
}

PyDoc_STRVAR(set_unwound_doc,
"set_unwound($module, /)\n--\n\n"
"Note that the main thread has unwound.");

static PyObject *
set_unwound(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    _PyGraceful_SetUnwound();
    Py_RETURN_NONE;
}

PyDoc_STRVAR(become_worker_doc,
"become_worker($module, /)\n--\n\n"
"Die at once after SIGTERM if not unwinding within the patience, and take the\n"
"parent's repeats of the signal for the same request.");

static PyObject *
become_worker(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    _PyGraceful_BecomeWorker();
    Py_RETURN_NONE;
}

PyDoc_STRVAR(time_to_wait_doc,
"time_to_wait($module, share, /)\n--\n\n"
"Return inf before last call.  After it, return the seconds until that share\n"
"of the time up to the kill has gone.");

static PyObject *
time_to_wait(PyObject *Py_UNUSED(module), PyObject *arg)
{
    double share = PyFloat_AsDouble(arg);
    if (share == -1 && PyErr_Occurred()) {
        return NULL;
    }
    return PyFloat_FromDouble(_PyGraceful_TimeToWait(share));
}

PyDoc_STRVAR(withdraw_doc,
"withdraw($module, /)\n--\n\n"
"Take back the Terminated that awaits an event loop's turn, and return\n"
"whether it had yet to be raised.");

static PyObject *
withdraw(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored))
{
    return PyBool_FromLong(_PyInterrupt_Withdraw(_PyThreadState_GET()));
}

PyDoc_STRVAR(watch_loop_doc,
"watch_loop($module, frame, /)\n--\n\n"
"Raise Terminated in frame if a loop that it is in goes round again.");

static PyObject *
watch_loop(PyObject *Py_UNUSED(module), PyObject *arg)
{
    if (!PyFrame_Check(arg)) {
        return PyErr_Format(PyExc_TypeError, "expected a frame, not %T", arg);
    }
    _PyInterpreterFrame *frame = ((PyFrameObject *)arg)->f_frame;
    if (frame->owner != FRAME_OWNED_BY_FRAME_OBJECT) {
        _PyGraceful_WatchLoop(_PyThreadState_GET(), frame);
    }
    Py_RETURN_NONE;
}

// Return 0 where that cannot be told.
static double
processor_time(const PyThreadState *tstate)
{
#ifdef HAVE_PTHREAD_GETCPUCLOCKID
    clockid_t clock;
    struct timespec time;
    if (pthread_getcpuclockid((pthread_t)tstate->thread_id, &clock) == 0
        && clock_gettime(clock, &time) == 0)
    {
        return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
    }
#endif
    return 0;
}

PyDoc_STRVAR(tell_thread_doc,
"tell_thread($module, ident, wake, /)\n--\n\n"
"Summon a thread to terminate, unless that has been done.  If wake, end any\n"
"system call that keeps it from answering.\n\n"
"Return None if there is no such thread.  Otherwise return whether it has\n"
"answered, and the processor time that it has used.");

static PyObject *
tell_thread(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned long ident;
    int wake;
    if (!PyArg_ParseTuple(args, "kp:tell_thread", &ident, &wake)) {
        return NULL;
    }
    PyInterpreterState *interp = _PyInterpreterState_GET();
    int has_answered = 0;
    double seconds = 0;
    HEAD_LOCK(interp->runtime);
    PyThreadState *tstate = interp->cleanup.graceful_module == NULL
                            ? NULL : interp->threads.head;
    while (tstate != NULL && tstate->thread_id != ident) {
        tstate = tstate->next;
    }
    if (tstate != NULL) {
        _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
        if (!_Py_atomic_exchange_int(&thread->is_told, 1)) {
            _PyInterrupt_Summon(tstate, _PyGraceful_TOLD);
        }
        has_answered = !(_Py_atomic_load_int(&thread->summons)
                         & _PyGraceful_TOLD);
        seconds = processor_time(tstate);
        if (wake && !has_answered) {
            _PyInterrupt_Wake(tstate);
        }
    }
    HEAD_UNLOCK(interp->runtime);
    if (tstate == NULL) {
        Py_RETURN_NONE;
    }
    return Py_BuildValue("Nd", PyBool_FromLong(has_answered), seconds);
}

PyMethodDef _PyGraceful_Methods[] = {
    {"become_worker", become_worker, METH_NOARGS, become_worker_doc},
    {"is_abandoning", is_abandoning, METH_NOARGS, is_abandoning_doc},
    {"is_terminating", is_terminating, METH_NOARGS, is_terminating_doc},
    {"set_unwound", set_unwound, METH_NOARGS, set_unwound_doc},
    {"tell_thread", tell_thread, METH_VARARGS, tell_thread_doc},
    {"time_to_wait", time_to_wait, METH_O, time_to_wait_doc},
    {"watch_loop", watch_loop, METH_O, watch_loop_doc},
    {"withdraw", withdraw, METH_NOARGS, withdraw_doc},
    {NULL}
};
