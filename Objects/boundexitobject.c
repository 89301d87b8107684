/* A manager's exit, bound to it, that accepts three arguments whatever the
   method takes.  It lives on the value stack while a "with" body runs. */

#include "Python.h"
#include "pycore_object.h"      // _PyObject_GC_TRACK()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_with.h"

static PyObject *
bound_exit_vectorcall(PyObject *op, PyObject *const *args, size_t nargsf,
                      PyObject *kwnames)
{
    _PyBoundExitObject *bound = (_PyBoundExitObject *)op;
    if (PyVectorcall_NARGS(nargsf) != 3
        || (kwnames != NULL && PyTuple_GET_SIZE(kwnames) != 0))
    {
        PyErr_SetString(PyExc_TypeError,
                        "an exit takes (type, exception, traceback)");
        return NULL;
    }
    return _PyWith_CallExit(bound->method, bound->self, bound->is_leave, args);
}

_PyBoundExitObject *
_PyBoundExit_Alloc(PyInterpreterState *interp)
{
    _PyBoundExitObject *bound = PyObject_GC_New(
        _PyBoundExitObject, interp->cleanup.bound_exit_type);
    if (bound != NULL) {
        bound->method = NULL;
        bound->self = NULL;
        bound->vectorcall = bound_exit_vectorcall;
    }
    return bound;
}

PyObject *
_PyBoundExit_New(PyObject *method, PyObject *self, int is_leave)
{
    _PyBoundExitObject *bound = _PyBoundExit_Alloc(_PyInterpreterState_GET());
    if (bound == NULL) {
        return NULL;
    }
    bound->method = Py_NewRef(method);
    bound->self = Py_XNewRef(self);
    bound->is_leave = is_leave;
    _PyObject_GC_TRACK(bound);
    return (PyObject *)bound;
}

int
_PyBoundExit_Expose(PyObject **callable)
{
    if (!_PyBoundExit_Check(_PyInterpreterState_GET(), *callable)) {
        return 0;
    }
    _PyBoundExitObject *bound = (_PyBoundExitObject *)*callable;
    if (bound->self == NULL || bound->is_leave
        || !is_legacy___exit__(bound->method, bound->self))
    {
        return 0;
    }
    PyObject *method = _PyWith_Bind(bound->method, bound->self);
    if (method == NULL) {
        return -1;
    }
    Py_SETREF(*callable, method);
    return 0;
}

// Like a bound method it is immutable, and so needs no tp_clear.
static int
bound_exit_traverse(PyObject *op, visitproc visit, void *arg)
{
    _PyBoundExitObject *bound = (_PyBoundExitObject *)op;
    Py_VISIT(Py_TYPE(op));
    Py_VISIT(bound->method);
    Py_VISIT(bound->self);
    return 0;
}

static void
bound_exit_dealloc(PyObject *op)
{
    _PyBoundExitObject *bound = (_PyBoundExitObject *)op;
    PyTypeObject *type = Py_TYPE(op);
    PyObject_GC_UnTrack(op);
    int was_used = bound->method != NULL;
    Py_CLEAR(bound->method);
    Py_CLEAR(bound->self);
    // After an exception the eval loop only pops it.
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (was_used && _PyBoundExit_Check(interp, op)
        && _PyBoundExit_PoolHasRoom(interp))
    {
        _Py_NewReference(op);
        interp->cleanup.pool[interp->cleanup.pool_used++] = op;
        return;
    }
    type->tp_free(op);
    Py_DECREF(type);
}

static PyMemberDef bound_exit_members[] = {
    {"__func__", Py_T_OBJECT_EX, offsetof(_PyBoundExitObject, method),
     Py_READONLY},
    {"__self__", Py_T_OBJECT_EX, offsetof(_PyBoundExitObject, self),
     Py_READONLY},
    {"__vectorcalloffset__", Py_T_PYSSIZET,
     offsetof(_PyBoundExitObject, vectorcall), Py_READONLY},
    {NULL}
};

static PyType_Slot bound_exit_slots[] = {
    {Py_tp_call, PyVectorcall_Call},
    {Py_tp_dealloc, bound_exit_dealloc},
    {Py_tp_members, bound_exit_members},
    {Py_tp_traverse, bound_exit_traverse},
    {0, NULL}
};

PyType_Spec _PyBoundExit_Spec = {
    .name = "builtins.bound_exit",
    .basicsize = sizeof(_PyBoundExitObject),
    .flags = (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC
              | Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_IMMUTABLETYPE
              | Py_TPFLAGS_DISALLOW_INSTANTIATION),
    .slots = bound_exit_slots,
};
