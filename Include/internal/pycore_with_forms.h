#ifndef Py_INTERNAL_WITH_FORMS_H
#define Py_INTERNAL_WITH_FORMS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_interp.h"
#include "pycore_runtime.h"     // _Py_ID()

/* Exit forms (PEP 707): how many arguments an exit is called with.

   A method is given either as a function or method descriptor and its `self`,
   or as any callable and NULL.  Here and in the other headers of "with",
   `is_async` chooses __aexit__ and __aleave__, and is 0 or 1. */

static inline PyObject *
_PyWith_EnterName(int is_async)
{
    return is_async ? &_Py_ID(__aenter__) : &_Py_ID(__enter__);
}

static inline PyObject *
_PyWith_ExitName(int is_async)
{
    return is_async ? &_Py_ID(__aexit__) : &_Py_ID(__exit__);
}

static inline PyObject *
_PyWith_LeaveName(PyInterpreterState *interp, int is_async)
{
    return interp->cleanup.leave_names[is_async];
}

// Does this __exit__ take (type, exception, traceback)?  Every path that calls
// an exit asks this function.
static inline int
is_legacy___exit__(PyObject *method, PyObject *self)
{
    if (self == NULL) {
        if (PyCFunction_Check(method)) {
            return !(PyCFunction_GET_FLAGS(method) & METH_O);
        }
        if (!PyMethod_Check(method)) {
            return 1;
        }
        method = PyMethod_GET_FUNCTION(method);
    }
    else if (Py_IS_TYPE(method, &PyMethodDescr_Type)) {
        return !(((PyMethodDescrObject *)method)->d_method->ml_flags & METH_O);
    }
    if (!PyFunction_Check(method)) {
        return 1;
    }
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(method);
    return ((code->co_flags & CO_VARARGS)
            || (code->co_argcount != 1 && code->co_argcount != 2));
}

// Return the number of arguments that an exit is called with: 0, 1 or 3.
static inline int
_PyWith_CountArguments(PyObject *method, PyObject *self, int is_leave)
{
    if (is_leave) {
        return 1;
    }
    if (is_legacy___exit__(method, self)) {
        return 3;
    }
    if (PyMethod_Check(method)) {
        method = PyMethod_GET_FUNCTION(method);
    }
    if (PyFunction_Check(method)) {
        return ((PyCodeObject *)PyFunction_GET_CODE(method))->co_argcount - 1;
    }
    return 1;
}

// Bind a class attribute to `self`.
extern PyObject *_PyWith_Bind(PyObject *definition, PyObject *self);

// Call an exit in its own form.  `details` is (type, exception, traceback).
extern PyObject *_PyWith_CallExit(PyObject *method, PyObject *self,
                                  int is_leave, PyObject *const *details);

// Likewise, given only an exception or None.
extern PyObject *_PyWith_CallExitFor(PyObject *method, PyObject *self,
                                     int is_leave, PyObject *exception);

// `code` cannot take the `count` positional arguments `args`.  Is that because
// it is a short exit that "with" could not see into?  If so, return is_async;
// if not, -1.
extern int _PyWith_IsHiddenShortExit(PyThreadState *tstate, PyCodeObject *code,
                                     PyObject *const *args, Py_ssize_t count);

// Add a note that points to __leave__ to the raised exception, unless
// `is_async` is -1.
extern void _PyWith_SuggestLeave(PyThreadState *tstate, int is_async);

#endif /* !Py_INTERNAL_WITH_FORMS_H */
