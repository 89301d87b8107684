/* Call __exit__ with as many arguments as it takes (PEP 707). */

#include "Python.h"
#include "pycore_frame.h"
#include "pycore_pyerrors.h"    // _PyException_AddNote()
#include "pycore_regions.h"
#include "pycore_with_forms.h"

PyObject *
_PyWith_Bind(PyObject *definition, PyObject *self)
{
    descrgetfunc get = Py_TYPE(definition)->tp_descr_get;
    if (get == NULL) {
        return Py_NewRef(definition);
    }
    return get(definition, self, (PyObject *)Py_TYPE(self));
}

static PyObject *
call(PyObject *method, PyObject *self, PyObject *const *args, size_t count)
{
    assert(count <= 3);
    PyObject *stack[5] = {NULL, self};
    memcpy(stack + 2, args, count * sizeof(*args));
    size_t with_self = self != NULL;
    return PyObject_Vectorcall(
        method, stack + 2 - with_self,
        (count + with_self) | PY_VECTORCALL_ARGUMENTS_OFFSET, NULL);
}

// Hand-written callers may give a class alone, or a class and its argument.
static PyObject *
exception_of(PyObject *const *details)
{
    PyObject *type = details[0];
    PyObject *value = details[1];
    if (PyExceptionInstance_Check(value) || !PyExceptionClass_Check(type)) {
        return Py_NewRef(value);
    }
    PyObject *exception;
    if (Py_IsNone(value)) {
        exception = PyObject_CallNoArgs(type);
    }
    else if (PyTuple_Check(value)) {
        exception = PyObject_Call(type, value, NULL);
    }
    else {
        exception = PyObject_CallOneArg(type, value);
    }
    if (exception != NULL && PyExceptionInstance_Check(exception)
        && PyTraceBack_Check(details[2])
        && PyException_SetTraceback(exception, details[2]) < 0)
    {
        Py_CLEAR(exception);
    }
    return exception;
}

PyObject *
_PyWith_CallExit(PyObject *method, PyObject *self, int is_leave,
                 PyObject *const *details)
{
    int count = _PyWith_CountArguments(method, self, is_leave);
    if (count != 1) {
        return call(method, self, details, count);
    }
    PyObject *exception = exception_of(details);
    if (exception == NULL) {
        return NULL;
    }
    PyObject *result = call(method, self, &exception, 1);
    Py_DECREF(exception);
    return result;
}

PyObject *
_PyWith_CallExitFor(PyObject *method, PyObject *self, int is_leave,
                    PyObject *exception)
{
    PyObject *details[] = {Py_None, exception, Py_None};
    PyObject *traceback = NULL;
    if (PyExceptionInstance_Check(exception)) {
        details[0] = PyExceptionInstance_Class(exception);
        traceback = PyException_GetTraceback(exception);
        if (traceback != NULL) {
            details[2] = traceback;
        }
    }
    else if (!Py_IsNone(exception)) {
        return PyErr_Format(PyExc_TypeError,
                            "expected an exception or None, not %T",
                            exception);
    }
    PyObject *result = _PyWith_CallExit(method, self, is_leave, details);
    Py_XDECREF(traceback);
    return result;
}


/* The note on an exit that cannot take three arguments */

// The most wrappers that are looked through.
#define MOST_WRAPPERS 16

static int
are_details(PyObject *const *details)
{
    if (Py_IsNone(details[1])) {
        return Py_IsNone(details[0]) && Py_IsNone(details[2]);
    }
    return (PyExceptionInstance_Check(details[1])
            && details[0] == PyExceptionInstance_Class(details[1])
            && (Py_IsNone(details[2]) || PyTraceBack_Check(details[2])));
}

// A real exit that takes *args has accepted its three, whatever it then calls.
static int
is_wrapper(_PyInterpreterFrame *frame)
{
    const PyCodeObject *code = _PyFrame_GetCode(frame);
    PyObject *attributes = (PyFunction_Check(frame->f_funcobj)
                            ? ((PyFunctionObject *)frame->f_funcobj)->func_dict
                            : NULL);
    return ((code->co_flags & CO_VARARGS)
            && ((code->co_name != _PyWith_ExitName(0)
                 && code->co_name != _PyWith_ExitName(1))
                || (attributes
                    && PyDict_GetItemString(attributes, "__wrapped__"))));
}

int
_PyWith_IsHiddenShortExit(PyThreadState *tstate, PyCodeObject *code,
                          PyObject *const *args, Py_ssize_t count)
{
    // It has to have room for the exception alone, or for nothing.
    Py_ssize_t excess = count - code->co_argcount;
    if (count < 3 || excess < 2 || excess > 3
        || !are_details(args + count - 3))
    {
        return -1;
    }
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    for (int i = 0; frame != NULL && i <= MOST_WRAPPERS; i++) {
        int is_async = _PyRegions_ExitAt(_PyFrame_GetCode(frame),
                                         _PyInterpreterFrame_LASTI(frame));
        if (is_async >= 0 || !is_wrapper(frame)) {
            return is_async;
        }
        frame = _PyFrame_GetFirstComplete(frame->previous);
    }
    return -1;
}

void
_PyWith_SuggestLeave(PyThreadState *tstate, int is_async)
{
    if (is_async < 0 || _PyWith_LeaveName(tstate->interp, is_async) == NULL) {
        return;
    }
    PyObject *raised = PyErr_GetRaisedException();
    PyObject *note = PyUnicode_FromFormat(
        "%U gets (type, exception, traceback) unless it is a plain method "
        "that takes fewer; define %U(self, exc) to get the exception alone",
        _PyWith_ExitName(is_async),
        _PyWith_LeaveName(tstate->interp, is_async));
    if (note != NULL) {
        (void)_PyException_AddNote(raised, note);
        Py_DECREF(note);
    }
    PyErr_SetRaisedException(raised);   // Without the note, if need be.
}
