/* The roles of libraries' functions; see pycore_roles.h. */

#include "Python.h"
#include "pycore_cleanup.h"
#include "pycore_import.h"      // _PyImport_GetModuleAttrString()
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_regions.h"
#include "pycore_roles.h"
#include "pycore_unicodeobject.h"   // _PyUnicode_EqualToASCIIString()

// Lib/_cleanup_roles.py explains the fields.  A table ends with a row of 0.
typedef struct _PyRoleRow {
    const char *module;
    const char *qualname;
    int roles;
    const char *first;
    const char *last;
} row;

#define ENTERS _PyRole_ENTERS_FOR_CALLER
#define EXIT _PyRole_CALLS_EXIT
#define EXIT_OF_TYPE _PyRole_CALLS_EXIT_OF_TYPE
#define RESUMES_GENERATOR _PyRole_RESUMES_GENERATOR
#define STARTS_GENERATOR _PyRole_STARTS_GENERATOR

static const row rows_of_with[] = {
#include "roles_of_with.h"
    {0}
};

// Flags that are cached on a code object along with its roles.
#define KNOWN_TO_WITH (1 << 30)
#define KNOWN_TO_MODES (1 << 29)
#define HAS_SPANS (1 << 28)
#define FLAGS (KNOWN_TO_WITH | KNOWN_TO_MODES | HAS_SPANS)

static_assert(_PyRole_RESUMES_GENERATOR < HAS_SPANS, "too many roles");

static const row *
rows_of_modes(void)
{
    return _Py_atomic_load_ptr_acquire(
        &_PyInterpreterState_GET()->cleanup.roles);
}

static int
describes(const row *r, const PyFunctionObject *function,
          const PyCodeObject *code)
{
    if (r->module[0] == '*') {
        return _PyUnicode_EqualToASCIIString(code->co_name, r->qualname);
    }
    return (function->func_module != NULL
            && PyUnicode_Check(function->func_module)
            && (r->qualname[0] == '*' || _PyUnicode_EqualToASCIIString(
                    code->co_qualname, r->qualname))
            && _PyUnicode_EqualToASCIIString(function->func_module,
                                             r->module));
}

static int
search(const row *r, const PyFunctionObject *function,
       const PyCodeObject *code)
{
    int roles = 0;
    for (; r != NULL && r->module != NULL; r++) {
        if (describes(r, function, code)) {
            roles |= r->first == NULL ? r->roles : HAS_SPANS;
        }
    }
    return roles;
}

static int
look_up(const PyFunctionObject *function, PyCodeObject *code)
{
    _PyCoCached *cached = _Py_atomic_load_ptr_acquire(&code->_co_cached);
    int roles = cached ? _Py_atomic_load_int_relaxed(&cached->_co_role) : 0;
    if (roles & KNOWN_TO_MODES) {
        return roles;
    }
    const row *more = rows_of_modes();
    if (roles & KNOWN_TO_WITH && more == NULL) {
        return roles;
    }
    roles |= (search(rows_of_with, function, code) | KNOWN_TO_WITH
              | search(more, function, code) | (more ? KNOWN_TO_MODES : 0));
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
    for (const row *r = roles & HAS_SPANS ? rows_of_modes() : NULL;
         r != NULL && r->module != NULL; r++)
    {
        if (r->first != NULL && describes(r, function, code)
            && _PyRegions_InSpan(code, _PyInterpreterFrame_LASTI(frame),
                                 r->first, r->last))
        {
            roles |= r->roles;
        }
    }
    return roles & ~FLAGS;
}

int
_PyRoles_MayHold(_PyInterpreterFrame *frame)
{
    const int holding = (
        _PyRole_UNINTERRUPTIBLE | _PyRole_HOLDS | _PyRole_HOLDS_UNTIL_WAIT
        | _PyRole_HOLDS_UNTIL_BLOCKED | _PyRole_HOLDS_ERRORS
        | _PyRole_HOLDS_STOPS | _PyRole_STARTS | _PyRole_SETTLES | HAS_SPANS);
    return (frame->f_funcobj != NULL && PyFunction_Check(frame->f_funcobj)
            && look_up((PyFunctionObject *)frame->f_funcobj,
                       _PyFrame_GetCode(frame)) & holding);
}

static PyFunctionObject *
function_of(PyObject *callable)
{
    if (PyMethod_Check(callable)) {
        callable = PyMethod_GET_FUNCTION(callable);
    }
    return PyFunction_Check(callable) ? (PyFunctionObject *)callable : NULL;
}

int
_PyRoles_OfCallable(PyObject *callable)
{
    const PyFunctionObject *function = function_of(callable);
    return (function == NULL ? 0
            : look_up(function, (PyCodeObject *)function->func_code) & ~FLAGS);
}

PyObject *
_PyRoles_Mark(PyObject *callable, int roles, int instead)
{
    // A decorator's wrapper shares its code with all else that it decorates,
    // so the mark goes on what it wraps.  A static method is such a wrapper.
    PyObject *inner = Py_NewRef(callable);
    PyObject *wrapped;
    for (int i = 0; i < 100
         && PyObject_GetOptionalAttrString(inner, "__wrapped__", &wrapped) > 0;
         i++)
    {
        Py_SETREF(inner, wrapped);
    }
    const PyFunctionObject *function = function_of(inner);
    PyCodeObject *code = function ? (PyCodeObject *)function->func_code : NULL;
    if (PyErr_Occurred()) {
        // Reading __wrapped__ failed.
    }
    else if (code == NULL) {
        PyErr_Format(PyExc_TypeError,
                     "expected a function that is written in Python, not %T",
                     inner);
    }
    else if (!_PyRegions_Prepare(code)) {
        PyErr_NoMemory();
    }
    else {
        _Py_atomic_store_int_relaxed(
            &code->_co_cached->_co_role,
            (look_up(function, code) & ~instead) | roles);
    }
    Py_DECREF(inner);
    return PyErr_Occurred() ? NULL : Py_NewRef(callable);
}

// The rows borrow their strings from `table`.
static row *
convert(PyObject *table)
{
    Py_ssize_t count = PyTuple_GET_SIZE(table);
    row *rows = PyMem_Calloc(count + 1, sizeof(row));
    if (rows == NULL) {
        PyErr_NoMemory();
    }
    for (Py_ssize_t i = 0; rows != NULL && i < count; i++) {
        row *r = &rows[i];
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(table, i),
                              "ssi|ss;_cleanup_roles.ROWS has a bad row",
                              &r->module, &r->qualname, &r->roles, &r->first,
                              &r->last))
        {
            PyMem_Free(rows);
            return NULL;
        }
        r->last = r->last ? r->last : r->first;
    }
    return rows;
}

int
_PyRoles_Load(PyInterpreterState *interp)
{
    if (rows_of_modes() != NULL || _Py_IsInterpreterFinalizing(interp)) {
        return 0;
    }
    PyObject *table = _PyImport_GetModuleAttrString("_cleanup_roles", "ROWS");
    Py_XSETREF(table, table ? PySequence_Tuple(table) : NULL);
    row *rows = table ? convert(table) : NULL;
    const row *loaded = NULL;   // By another thread, meanwhile.
    if (rows == NULL || !_Py_atomic_compare_exchange_ptr(
            &interp->cleanup.roles, &loaded, rows))
    {
        PyMem_Free(rows);
        Py_XDECREF(table);
        return loaded == NULL ? -1 : 0;
    }
    interp->cleanup.role_rows = table;
    return 0;
}

void
_PyRoles_Clear(PyInterpreterState *interp)
{
    PyMem_Free(_Py_atomic_exchange_ptr(&interp->cleanup.roles, NULL));
    Py_CLEAR(interp->cleanup.role_rows);
}

int
_PyRoles_Export(PyObject *module)
{
#define EXPORT(NAME) \
    || PyModule_AddIntConstant(module, #NAME, _PyRole_ ## NAME) < 0
    return 0 _PyRoles_OF_MODES(EXPORT) ? -1 : 0;
}

PyObject *
_PyRoles_List(void)
{
    if (_PyRoles_Load(_PyInterpreterState_GET()) < 0) {
        return NULL;
    }
    const row *tables[] = {rows_of_with, rows_of_modes()};
    PyObject *list = PyList_New(0);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(tables); i++) {
        for (const row *r = tables[i]; list && r && r->module; r++) {
            PyObject *item = Py_BuildValue("sszz", r->module, r->qualname,
                                           r->first, r->last);
            if (item == NULL || PyList_Append(list, item) < 0) {
                Py_CLEAR(list);
            }
            Py_XDECREF(item);
        }
    }
    return list;
}
