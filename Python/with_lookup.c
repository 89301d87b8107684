/* Find the methods that "with" calls on a manager. */

#include "Python.h"
#include "pycore_object.h"      // _PyObject_LookupSpecial()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_typeobject.h"  // _PyType_GetDict()
#include "pycore_with.h"

// Get what `type` itself really defines under one name, or NULL.
static int
get_definition(PyTypeObject *type, int is_async, int is_leave,
               PyObject **definition)
{
    PyObject *name = (is_leave
                      ? _PyWith_LeaveName(_PyInterpreterState_GET(), is_async)
                      : _PyWith_ExitName(is_async));
    if (PyDict_GetItemRef(_PyType_GetDict(type), name, definition) < 0) {
        return -1;
    }
    if (_PyTrampoline_IsOwn(*definition, type, is_async, is_leave)) {
        Py_CLEAR(*definition);
    }
    return 0;
}

// Like _PyWith_FindExit() for one class, but None stands for "disabled".
static int
find_in_class(PyTypeObject *type, int is_async, PyObject **definition,
              int *is_leave)
{
    PyObject *exit, *leave;
    if (get_definition(type, is_async, 0, &exit) < 0) {
        return -1;
    }
    if (get_definition(type, is_async, 1, &leave) < 0) {
        Py_XDECREF(exit);
        return -1;
    }
    *is_leave = leave != NULL && exit != Py_None;
    *definition = *is_leave ? leave : exit;
    Py_XDECREF(*is_leave ? exit : leave);
    return *definition != NULL;
}

int
_PyWith_FindExit(PyTypeObject *type, int is_async, PyObject **definition,
                 int *is_leave)
{
    *definition = NULL;
    PyObject *mro = _PyType_GetMRO(type);
    if (mro == NULL) {
        return 0;
    }
    int found = 0;
    for (Py_ssize_t i = 0; !found && i < PyTuple_GET_SIZE(mro); i++) {
        PyTypeObject *base = (PyTypeObject *)PyTuple_GET_ITEM(mro, i);
        found = find_in_class(base, is_async, definition, is_leave);
    }
    Py_DECREF(mro);
    if (*definition == Py_None) {
        Py_CLEAR(*definition);
        return 0;
    }
    return found;
}

PyObject *
_PyWith_Bind(PyObject *definition, PyObject *self)
{
    descrgetfunc get = Py_TYPE(definition)->tp_descr_get;
    if (get == NULL) {
        return Py_NewRef(definition);
    }
    return get(definition, self, (PyObject *)Py_TYPE(self));
}

#ifndef Py_GIL_DISABLED
// Is calling `definition` with an instance of `type` the same as binding it?
static int
needs_no_binding(PyObject *definition, PyTypeObject *type)
{
    return (PyFunction_Check(definition)
            || (Py_IS_TYPE(definition, &PyMethodDescr_Type)
                && PyType_IsSubtype(type, PyDescr_TYPE(definition))));
}
#endif

static PyObject *
bind_exit(PyObject *definition, PyObject *manager, int is_leave)
{
#ifndef Py_GIL_DISABLED
    // The specialised call is for bound exits.  Without specialisation, a
    // three-argument method is better off as itself.
    if (needs_no_binding(definition, Py_TYPE(manager))) {
        return _PyBoundExit_New(definition, manager, is_leave);
    }
#endif
    PyObject *bound = _PyWith_Bind(definition, manager);
    if (bound != NULL && (is_leave || !is_legacy___exit__(bound, NULL))) {
        Py_SETREF(bound, _PyBoundExit_New(bound, NULL, is_leave));
    }
    return bound;
}

PyObject *
_PyWith_BindExit(PyObject *manager, int is_async)
{
    PyObject *definition;
    int is_leave;
    if (_PyWith_FindExit(Py_TYPE(manager), is_async, &definition,
                         &is_leave) <= 0)
    {
        return NULL;
    }
    PyObject *exit = bind_exit(definition, manager, is_leave);
    Py_DECREF(definition);
    return exit;
}

static PyObject *
enter_name(int is_async)
{
    return is_async ? &_Py_ID(__aenter__) : &_Py_ID(__enter__);
}

int
_PyWith_FillCache(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
#ifndef Py_GIL_DISABLED
    PyObject *enter = _PyType_Lookup(type, enter_name(is_async));
    unsigned int version = type->tp_version_tag;
    if (enter == NULL || version == 0 || !needs_no_binding(enter, type)) {
        return 0;
    }
    PyObject *exit;
    int is_leave;
    int found = _PyWith_FindExit(type, is_async, &exit, &is_leave);
    if (found <= 0) {
        return found;
    }
    if (needs_no_binding(exit, type) && type->tp_version_tag == version) {
        interp->cleanup.with_cache[is_async][version % _PyWith_CACHE_SIZE] =
            (_PyWithCacheEntry){version, is_leave, enter, exit};
    }
    Py_DECREF(exit);
#endif
    return 0;
}

static void
not_a_manager(PyObject *manager, int is_async, int has_enter)
{
    if (PyErr_Occurred()) {
        return;
    }
    const char *missed = (is_async ? " (missed __aexit__ method)"
                                   : " (missed __exit__ method)");
    PyErr_Format(PyExc_TypeError,
                 "'%.200s' object does not support the "
                 "%scontext manager protocol%s",
                 Py_TYPE(manager)->tp_name, is_async ? "asynchronous " : "",
                 has_enter ? missed : "");
}

PyObject *
_PyWith_Enter(PyThreadState *tstate, PyObject *manager, int is_async,
              PyObject **exit)
{
    if (_PyWith_FillCache(tstate->interp, Py_TYPE(manager), is_async) < 0) {
        return NULL;
    }
    PyObject *enter = _PyObject_LookupSpecial(manager, enter_name(is_async));
    *exit = enter == NULL ? NULL : _PyWith_BindExit(manager, is_async);
    if (*exit == NULL) {
        not_a_manager(manager, is_async, enter != NULL);
        Py_XDECREF(enter);
        return NULL;
    }
    PyObject *result = PyObject_CallNoArgs(enter);
    Py_DECREF(enter);
    if (result == NULL) {
        Py_CLEAR(*exit);
    }
    return result;
}
