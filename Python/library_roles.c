/* The roles of the standard library's functions; see pycore_roles.h. */

#include "Python.h"
#include "pycore_regions.h"
#include "pycore_roles.h"
#include "pycore_unicodeobject.h"   // _PyUnicode_EqualToASCIIString()

typedef struct {
    const char *module;     // The function's __module__, or NULL for any...
    const char *qualname;   // ...and then this is the name of a coroutine.
    int roles;
    // If these are given, the roles apply only from each use of the name
    // `first` until the next call of the method `last` has returned.
    const char *first;
    const char *last;
} entry;

#define HOLDS _PyRole_HOLDS
#define UNTIL_WAIT _PyRole_HOLDS_UNTIL_WAIT
#define UNTIL_BLOCKED _PyRole_HOLDS_UNTIL_BLOCKED
#define LETS_THROUGH _PyRole_LETS_THROUGH
#define HOLDS_ERRORS _PyRole_HOLDS_ERRORS
#define TAKES_OVER (_PyRole_TAKES_OVER | _PyRole_HOLDS)
#define HOLDS_STOPS _PyRole_HOLDS_STOPS
#define WAITS _PyRole_WAITS
#define AWAITS_TASKS _PyRole_AWAITS_TASKS
#define AWAITS_WORK _PyRole_AWAITS_WORK
#define SETTLES _PyRole_SETTLES
#define AWAITS_TURN _PyRole_AWAITS_TURN
#define RESUMES_GENERATOR _PyRole_RESUMES_GENERATOR
#define ENTERS \
    (_PyRole_ENTERS_FOR_CALLER | _PyRole_TAKES_OVER | _PyRole_HOLDS_UNTIL_WAIT)
#define EXIT _PyRole_CALLS_EXIT
#define EXIT_OF_TYPE _PyRole_CALLS_EXIT_OF_TYPE
#define STARTS_GENERATOR _PyRole_STARTS_GENERATOR

static const entry entries[] = {
#include "library_roles.h"
};

// Flags that are cached on a code object along with its roles.
#define KNOWN (1 << 30)
#define HAS_SPANS (1 << 29)

static int
describes(const entry *e, const PyFunctionObject *function,
          const PyCodeObject *code)
{
    if (e->module == NULL) {
        return (code->co_flags & CO_COROUTINE
                && _PyUnicode_EqualToASCIIString(code->co_name, e->qualname));
    }
    return (function->func_module != NULL
            && PyUnicode_Check(function->func_module)
            && _PyUnicode_EqualToASCIIString(code->co_qualname, e->qualname)
            && _PyUnicode_EqualToASCIIString(function->func_module,
                                             e->module));
}

static int
look_up(const PyFunctionObject *function, PyCodeObject *code)
{
    _PyCoCached *cached = _Py_atomic_load_ptr_acquire(&code->_co_cached);
    int roles = cached ? _Py_atomic_load_int_relaxed(&cached->_co_role) : 0;
    if (roles & KNOWN) {
        return roles;
    }
    roles = KNOWN;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(entries); i++) {
        if (describes(&entries[i], function, code)) {
            roles |= entries[i].first == NULL ? entries[i].roles : HAS_SPANS;
        }
    }
    if (_PyRegions_Prepare(code)) {
        _Py_atomic_store_int_relaxed(&code->_co_cached->_co_role, roles);
    }
    return roles;
}

int
_PyRoles_Of(_PyInterpreterFrame *frame)
{
    if (frame->f_funcobj == NULL || !PyFunction_Check(frame->f_funcobj)) {
        return 0;
    }
    PyFunctionObject *function = (PyFunctionObject *)frame->f_funcobj;
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int roles = look_up(function, code);
    if (roles & HAS_SPANS) {
        for (size_t i = 0; i < Py_ARRAY_LENGTH(entries); i++) {
            const entry *e = &entries[i];
            if (e->first != NULL && describes(e, function, code)
                && _PyRegions_InSpan(code, _PyInterpreterFrame_LASTI(frame),
                                     e->first, e->last))
            {
                roles |= e->roles;
            }
        }
    }
    return roles & ~(KNOWN | HAS_SPANS);
}

int
_PyRoles_MayHold(_PyInterpreterFrame *frame)
{
    return (frame->f_funcobj != NULL && PyFunction_Check(frame->f_funcobj)
            && look_up((PyFunctionObject *)frame->f_funcobj,
                       _PyFrame_GetCode(frame))
               & (HOLDS | UNTIL_WAIT | UNTIL_BLOCKED | HOLDS_ERRORS
                  | HOLDS_STOPS | SETTLES | HAS_SPANS));
}

int
_PyRoles_OfCallable(PyObject *callable)
{
    if (PyMethod_Check(callable)) {
        callable = PyMethod_GET_FUNCTION(callable);
    }
    if (!PyFunction_Check(callable)) {
        return 0;
    }
    return look_up((PyFunctionObject *)callable,
                   (PyCodeObject *)PyFunction_GET_CODE(callable))
           & ~(KNOWN | HAS_SPANS);
}

int
_PyRoles_Add(PyFunctionObject *function, int roles)
{
    PyCodeObject *code = (PyCodeObject *)function->func_code;
    if (!_PyRegions_Prepare(code)) {
        PyErr_NoMemory();
        return -1;
    }
    _Py_atomic_store_int_relaxed(&code->_co_cached->_co_role,
                                 look_up(function, code) | roles);
    return 0;
}

PyObject *
_PyRoles_List(void)
{
    PyObject *list = PyList_New(Py_ARRAY_LENGTH(entries));
    for (size_t i = 0; list != NULL && i < Py_ARRAY_LENGTH(entries); i++) {
        const entry *e = &entries[i];
        PyObject *item = Py_BuildValue("zszz", e->module, e->qualname,
                                       e->first, e->last);
        if (item == NULL) {
            Py_CLEAR(list);
        }
        else {
            PyList_SET_ITEM(list, i, item);
        }
    }
    return list;
}
