/* Call a class without packing its arguments; see pycore_shortcuts.h.  This
   file is part of typeobject.c.

   Stock specialises only the call of a class that has no metaclass and whose
   __init__ takes plain positional arguments.  That leaves out all of
   contextlib's classes, which are ABCs.  Widening that instruction would not
   do: its shim frame counts against the recursion limit. */

#include "pycore_ceval.h"       // _Py_EnterRecursiveCallTstate()
#include "pycore_shortcuts.h"

// Does the exception class `type` only store its arguments?
static inline int
is_plain_exception(const PyTypeObject *type)
{
    const PyTypeObject *base = (PyTypeObject *)PyExc_BaseException;
    return type->tp_new == base->tp_new && type->tp_init == base->tp_init;
}

// `stack` has the arguments, after a slot for the instance.
static PyObject *
new_instance(PyThreadState *tstate, PyTypeObject *type, PyObject *init,
             PyObject **stack, Py_ssize_t nargs, PyObject *kwnames)
{
    if (_Py_EnterRecursiveCallTstate(tstate,
                                     " while calling a Python object"))
    {
        return NULL;
    }
    PyObject *self = type->tp_alloc(type, 0);
    if (self != NULL) {
        stack[0] = self;
        PyObject *result = ((PyFunctionObject *)init)->vectorcall(
            init, stack, nargs + 1, kwnames);
        if (result != Py_None) {
            if (result != NULL) {
                PyErr_Format(PyExc_TypeError,
                             "__init__() should return None, not '%.200s'",
                             Py_TYPE(result)->tp_name);
                Py_DECREF(result);
            }
            Py_CLEAR(self);
        }
    }
    _Py_LeaveRecursiveCallTstate(tstate);
    return self;
}

int
_PyShortcut_CallClass(PyThreadState *tstate, PyTypeObject *type,
                      PyObject *const *args, Py_ssize_t nargs,
                      PyObject *kwnames, PyObject **result)
{
    if (kwnames == NULL && is_plain_exception(type)) {
        PyObject *tuple = _PyTuple_FromArray(args, nargs);
        *result = tuple == NULL ? NULL : type->tp_new(type, tuple, NULL);
        Py_XDECREF(tuple);
        return 1;
    }
    if (type->tp_init != slot_tp_init || type->tp_new != object_new
        || (type->tp_flags & Py_TPFLAGS_IS_ABSTRACT)
        || (kwnames != NULL && !PyTuple_CheckExact(kwnames)))
    {
        return 0;
    }
    PyObject *stack[8];
    Py_ssize_t count = nargs + (kwnames ? PyTuple_GET_SIZE(kwnames) : 0);
    if (count >= (Py_ssize_t)Py_ARRAY_LENGTH(stack)) {
        return 0;
    }
    PyObject *init = _PyType_LookupRef(type, &_Py_ID(__init__));
    int is_plain = init != NULL && PyFunction_Check(init);
    if (is_plain) {
        for (Py_ssize_t i = 0; i < count; i++) {
            stack[i + 1] = args[i];
        }
        *result = new_instance(tstate, type, init, stack, nargs, kwnames);
    }
    Py_XDECREF(init);
    return is_plain;
}
