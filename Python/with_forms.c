/* Call __exit__ with as many arguments as it takes (PEP 707). */

#include "Python.h"
#include "opcode.h"
#include "pycore_cleanup.h"
#include "pycore_pyerrors.h"    // _PyException_AddNote()
#include "pycore_with.h"

static int
count_arguments(PyObject *method, PyObject *self)
{
    if (self == NULL) {
        if (PyCFunction_Check(method)) {
            return _PyWith_ArgumentsOfDef(((PyCFunctionObject *)method)->m_ml);
        }
        if (!PyMethod_Check(method)) {
            return 3;
        }
        method = PyMethod_GET_FUNCTION(method);
    }
    else if (Py_IS_TYPE(method, &PyMethodDescr_Type)) {
        PyMethodDescrObject *descriptor = (PyMethodDescrObject *)method;
        return _PyWith_ArgumentsOfDef(descriptor->d_method);
    }
    if (PyFunction_Check(method)) {
        PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(method);
        return _PyWith_ArgumentsOfCode(code);
    }
    return 3;
}

int
is_legacy___exit__(PyObject *method, PyObject *self)
{
    return count_arguments(method, self) == 3;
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
    if (!is_leave && is_legacy___exit__(method, self)) {
        return call(method, self, details, 3);
    }
    if (!is_leave && count_arguments(method, self) == 0) {
        return call(method, self, details, 0);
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

// If `frame` is calling or awaiting an exit, return is_async; if not, -1.
static int
exit_being_called(_PyInterpreterFrame *frame)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int index = _PyInterpreterFrame_LASTI(frame);
    _PyRegionsInstruction at = _PyRegions_Decode(code, index);
    if (at.opcode == SEND) {
        index = _PyRegions_Previous(code, _PyRegions_Previous(code, index));
        at = _PyRegions_Decode(code, index);
        return at.opcode == GET_AWAITABLE && at.oparg == 2 ? 1 : -1;
    }
    if (at.opcode != WITH_EXCEPT_START) {
        // An ordinary call has a callable where this has a third constant.
        for (int i = 0; i < 3; i++) {
            index = _PyRegions_Previous(code, index);
            if (_PyRegions_Decode(code, index).opcode != LOAD_CONST) {
                return -1;
            }
        }
        if (at.opcode != CALL || at.oparg != 2) {
            return -1;
        }
    }
    _PyRegionsInstruction next = _PyRegions_Decode(code, at.next);
    return next.opcode == GET_AWAITABLE && next.oparg == 2;
}

// Has the error passed only through wrappers that forward their arguments?
static int
only_forwarded(PyBaseExceptionObject *error)
{
    PyObject *entry = error->traceback;
    while (entry != NULL && PyTraceBack_Check(entry)) {
        PyTracebackObject *traceback = (PyTracebackObject *)entry;
        PyCodeObject *code = _PyFrame_GetCode(traceback->tb_frame->f_frame);
        if (!(code->co_flags & CO_VARARGS)) {
            return 0;
        }
        entry = (PyObject *)traceback->tb_next;
    }
    return 1;
}

static int
is_about_too_many_arguments(PyBaseExceptionObject *error)
{
    if (error->args == NULL || PyTuple_GET_SIZE(error->args) != 1) {
        return 0;
    }
    PyObject *message = PyTuple_GET_ITEM(error->args, 0);
    if (!PyUnicode_Check(message) || !PyUnicode_IS_ASCII(message)) {
        return 0;
    }
    const char *text = PyUnicode_DATA(message);
    return strstr(text, " argument") != NULL && strstr(text, " given") != NULL;
}

void
_PyWith_ExplainTypeError(PyThreadState *tstate, _PyInterpreterFrame *frame)
{
    PyBaseExceptionObject *error =
        (PyBaseExceptionObject *)tstate->current_exception;
    if (!is_about_too_many_arguments(error) || !only_forwarded(error)) {
        return;
    }
    int is_async = exit_being_called(frame);
    if (is_async < 0) {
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
