/* Find the methods that "with" calls on a manager. */

#include "Python.h"
#include "pycore_object.h"      // _PyObject_LookupSpecial()
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_trampoline.h"
#include "pycore_typeobject.h"  // _PyType_GetDict()
#include "pycore_with.h"
#include "pycore_with_generator.h"

// Before our state is made and after it is gone, "with" is stock's.
static int
has_forms(PyInterpreterState *interp)
{
    return interp->cleanup.trampoline_type != NULL;
}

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
    if (_PyTrampoline_IsOwn(*definition, type, is_async, is_leave)
        || _PyWithAdapter_Check(_PyInterpreterState_GET(), *definition))
    {
        Py_CLEAR(*definition);
    }
    return 0;
}

// Like find_exit() for one class, but None stands for "disabled".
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
    *is_leave = (leave != NULL && exit != Py_None
                 && (exit == NULL || !_PyTrampoline_ExitWins(type, is_async)));
    *definition = *is_leave ? leave : exit;
    Py_XDECREF(*is_leave ? exit : leave);
    return *definition != NULL;
}

// Find the exit that "with" uses on instances of `type`.  Return 1 and a new
// reference, or -1 on error.  Return 0 and NULL if there is none, or 0 and None
// if it is disabled.
static int
find_exit(PyTypeObject *type, int is_async, PyObject **definition,
          int *is_leave)
{
    *definition = NULL;
    PyObject *mro = _PyType_GetMRO(type);
    if (mro == NULL) {
        return 0;
    }
    *definition = _PyWithAdapter_FindExit(type, mro, is_async);
    *is_leave = 0;
    int found = *definition != NULL;
    for (Py_ssize_t i = 0; !found && i < PyTuple_GET_SIZE(mro); i++) {
        PyTypeObject *base = (PyTypeObject *)PyTuple_GET_ITEM(mro, i);
        found = find_in_class(base, is_async, definition, is_leave);
    }
    Py_DECREF(mro);
    return *definition == Py_None ? 0 : found;
}

// Is calling `definition` with an instance of `type` the same as binding it?
static int
needs_no_binding(PyObject *definition, PyTypeObject *type)
{
    return (PyFunction_Check(definition)
            || (Py_IS_TYPE(definition, &PyMethodDescr_Type)
                && PyType_IsSubtype(type, PyDescr_TYPE(definition))));
}

static PyObject *
bind_exit(PyObject *definition, PyObject *manager, int is_leave)
{
    if (needs_no_binding(definition, Py_TYPE(manager))) {
        return _PyBoundExit_New(definition, manager, is_leave);
    }
    PyObject *bound = _PyWith_Bind(definition, manager);
    if (bound != NULL && (is_leave || !is_legacy___exit__(bound, NULL))) {
        Py_SETREF(bound, _PyBoundExit_New(bound, NULL, is_leave));
    }
    return bound;
}

// Return a three-argument callable for the exit of `manager`.  If there is
// none, return NULL without an exception.
static PyObject *
bound_exit_of(PyInterpreterState *interp, PyObject *manager, int is_async)
{
    if (!has_forms(interp)) {
        return _PyObject_LookupSpecial(manager, _PyWith_ExitName(is_async));
    }
    PyObject *definition;
    int is_leave;
    if (find_exit(Py_TYPE(manager), is_async, &definition, &is_leave) <= 0) {
        return definition;  // As on stock, None fails only when it is called.
    }
    PyObject *exit = bind_exit(definition, manager, is_leave);
    Py_DECREF(definition);
    return exit;
}

static unsigned int
version_of(PyTypeObject *type)
{
    return _Py_atomic_load_uint_relaxed(&type->tp_version_tag);
}

static _PyWithCacheEntry *
cache_entry(PyInterpreterState *interp, int is_async, unsigned int version)
{
    return &interp->cleanup.with_cache[is_async][version % _PyWith_CACHE_SIZE];
}

#ifdef Py_GIL_DISABLED

/* Another thread could free what an entry borrowed.  So here an entry is only
   a version, which says that the ordinary lookup of __enter__ and of one of
   the exit's names finds what "with" calls.  An odd slot stands for __leave__.
*/

static unsigned int *
cached_version(PyInterpreterState *interp, int is_async, unsigned int version,
               int is_leave)
{
    return &cache_entry(interp, is_async, 2 * version + is_leave)->version;
}

static PyObject *
look_up_exit(PyInterpreterState *interp, PyTypeObject *type, int is_async,
             int is_leave)
{
    return _PyType_LookupRef(type, (is_leave
                                    ? _PyWith_LeaveName(interp, is_async)
                                    : _PyWith_ExitName(is_async)));
}

static void
remember(PyInterpreterState *interp, PyTypeObject *type, int is_async,
         _PyWithCacheEntry entry)
{
    PyObject *exit = look_up_exit(interp, type, is_async, entry.is_leave);
    if (exit == entry.exit) {
        _Py_atomic_store_uint_relaxed(
            cached_version(interp, is_async, entry.version, entry.is_leave),
            entry.version);
    }
    Py_XDECREF(exit);
}

int
_PyWith_GetCached(PyInterpreterState *interp, PyTypeObject *type, int is_async,
                  _PyWithMethods *methods)
{
    unsigned int version = version_of(type);
    for (int is_leave = 0; is_leave < 2 && version != 0; is_leave++) {
        if (_Py_atomic_load_uint_relaxed(cached_version(
                interp, is_async, version, is_leave)) != version)
        {
            continue;
        }
        PyObject *enter = _PyType_LookupRef(type, _PyWith_EnterName(is_async));
        PyObject *exit = look_up_exit(interp, type, is_async, is_leave);
        // The class may be changing meanwhile.
        if (enter != NULL && needs_no_binding(enter, type)
            && exit != NULL && needs_no_binding(exit, type))
        {
            *methods = (_PyWithMethods){enter, exit, is_leave};
            return 1;
        }
        Py_XDECREF(enter);
        Py_XDECREF(exit);
    }
    return 0;
}

#else

static void
remember(PyInterpreterState *interp, PyTypeObject *Py_UNUSED(type),
         int is_async, _PyWithCacheEntry entry)
{
    *cache_entry(interp, is_async, entry.version) = entry;
}

#endif

// Enter `type` in the interpreter's with_cache, if its methods allow that.
static int
fill_cache(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
    PyObject *enter = _PyType_LookupRef(type, _PyWith_EnterName(is_async));
    _PyWithCacheEntry entry = {.version = version_of(type), .enter = enter};
    int found = 0;
    if (enter != NULL && entry.version != 0 && needs_no_binding(enter, type)
        && has_forms(interp))
    {
        found = find_exit(type, is_async, &entry.exit, &entry.is_leave);
    }
    if (found > 0) {
        if (needs_no_binding(entry.exit, type)
            && version_of(type) == entry.version)
        {
            remember(interp, type, is_async, entry);
        }
        Py_DECREF(entry.exit);
    }
    Py_XDECREF(enter);
    return found < 0 ? -1 : 0;
}

static void
not_a_manager(PyObject *manager, int is_async, int has_enter)
{
    if (PyErr_Occurred()) {
        return;
    }
    const char *missed = (is_async ? " (missed __aexit__ method)"
                                   : " (missed __exit__ method)");
    PyInterpreterState *interp = _PyInterpreterState_GET();
    PyObject *const *names = interp->cleanup.with_names;
    if (!has_enter && has_forms(interp)) {
        if (_PyType_Lookup(Py_TYPE(manager), names[is_async]) != NULL) {
            missed = (is_async
                      ? " (__awith__ is not an async generator function)"
                      : " (__with__ is not a generator function)");
        }
        else if (_PyType_Lookup(Py_TYPE(manager), names[!is_async]) != NULL) {
            missed = (is_async ? " (it has __with__, but not __awith__)"
                               : " (it has __awith__; use 'async with')");
        }
        else {
            missed = "";
        }
    }
    PyErr_Format(PyExc_TypeError,
                 "'%.200s' object does not support the "
                 "%scontext manager protocol%s",
                 Py_TYPE(manager)->tp_name, is_async ? "asynchronous " : "",
                 has_enter || has_forms(interp) ? missed : "");
}

// Return a new reference to the __with__ that "with" uses on `type`, or NULL.
static PyObject *
find_generator_method(PyInterpreterState *interp, PyTypeObject *type,
                      int is_async)
{
#ifdef Py_GIL_DISABLED
    return _PyWithAdapter_FindMethod(type, is_async);
#else
    unsigned int version = type->tp_version_tag;
    _PyWithCacheEntry *cached = &interp->cleanup.generator_cache[is_async][
        version % _PyWith_CACHE_SIZE];
    if (version != 0 && cached->version == version) {
        return Py_XNewRef(cached->enter);
    }
    PyObject *method = _PyWithAdapter_FindMethod(type, is_async);
    if (version == type->tp_version_tag) {
        *cached = (_PyWithCacheEntry){.version = version, .enter = method};
    }
    return method;
#endif
}

static PyObject *
enter_generator(_PyInterpreterFrame *frame, PyObject *method,
                PyObject *manager, int is_async, PyObject **exit)
{
    _PyWithEntryObject *entry = _PyWithEntry_New(is_async);
    *exit = (PyObject *)entry;
    if (entry == NULL) {
        return NULL;
    }
    entry->frame = frame;
    entry->index = _PyInterpreterFrame_LASTI(frame);
    return _PyWithEntry_Enter(entry, method, manager);
}

// -X warn_legacy_exit.  A type that is in the cache has been checked.
static int
check_exit(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
    if (interp->cleanup.check_exit == NULL
        || _Py_IsInterpreterFinalizing(interp))
    {
        return 0;
    }
    PyObject *exit;
    int is_leave;
    int result = find_exit(type, is_async, &exit, &is_leave);
    if (result > 0 && !is_leave && is_legacy___exit__(exit, Py_None)) {
        Py_SETREF(exit, PyObject_CallFunction(interp->cleanup.check_exit, "Oi",
                                              exit, is_async));
        result = exit == NULL ? -1 : 0;
    }
    Py_XDECREF(exit);
    return result;
}

PyObject *
_PyWith_Enter(PyThreadState *tstate, PyObject *manager, int is_async,
              PyObject **exit)
{
    PyObject *method =
        find_generator_method(tstate->interp, Py_TYPE(manager), is_async);
    if (method != NULL) {
        Py_SETREF(method, enter_generator(tstate->current_frame, method,
                                          manager, is_async, exit));
        return method;
    }
    if (check_exit(tstate->interp, Py_TYPE(manager), is_async) < 0
        || fill_cache(tstate->interp, Py_TYPE(manager), is_async) < 0)
    {
        return NULL;
    }
    PyObject *enter =
        _PyObject_LookupSpecial(manager, _PyWith_EnterName(is_async));
    *exit = (enter == NULL ? NULL
             : bound_exit_of(tstate->interp, manager, is_async));
    if (*exit == NULL) {
        not_a_manager(manager, is_async, enter != NULL);
        Py_XDECREF(enter);
        return NULL;
    }
    PyObject *result = PyObject_CallNoArgs(enter);
    Py_DECREF(enter);
    return result;
}


/* Exits that the library calls by hand */

// Does `type` plainly have an exit that takes three arguments?
static int
is_known_legacy(PyInterpreterState *interp, PyTypeObject *type, int is_async)
{
    _PyWithMethods methods;
    if (!_PyWith_GetCached(interp, type, is_async, &methods)) {
        return 0;
    }
    int result = (!methods.is_leave
                  && is_legacy___exit__(methods.exit, Py_None));
    Py_DECREF(methods.enter);
    Py_DECREF(methods.exit);
    return result;
}

// `attribute` is the __exit__ of `type` or of an instance.  Return 1 and an
// unbound trampoline if it will not do in the place of what "with" calls, 0 if
// it will, or -1 on error.
static int
make_adapter(PyTypeObject *type, int is_async, PyObject *attribute,
             PyObject **adapter)
{
    PyObject *definition;
    int is_leave;
    int found = find_exit(type, is_async, &definition, &is_leave);
    if (found <= 0) {
        return found;
    }
    int is_unbound = attribute == definition
                     && needs_no_binding(definition, type);
    if (!is_leave
        && is_legacy___exit__(attribute, is_unbound ? Py_None : NULL))
    {
        Py_DECREF(definition);
        return 0;
    }
    _PyTrampolineObject *made = _PyTrampoline_New(type, is_async, 0);
    if (made == NULL) {
        Py_DECREF(definition);
        return -1;
    }
    made->method = definition;
    made->calls_leave = is_leave;
    *adapter = (PyObject *)made;
    return 1;
}

// A function that is going to call the adapter of __enter__ too gets an entry
// of its own, which that will find, in the place of the adapter `exit`.
static PyObject *
own_entry(_PyInterpreterFrame *frame, PyTypeObject *type, PyObject *exit,
          int is_async)
{
    if (_PyRoles_Of(frame) & _PyRole_ENTERS_FOR_CALLER
        && _PyWithAdapter_Check(
            _PyInterpreterState_GET(),
            _PyType_Lookup(type, _PyWith_EnterName(is_async))))
    {
        Py_SETREF(exit, (PyObject *)_PyWithEntry_New(is_async));
    }
    return exit;
}

PyObject *
_PyWith_LoadExit(_PyInterpreterFrame *frame, PyObject *owner, PyObject *name)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    int is_async = name == _PyWith_ExitName(1);
    int of_type = (PyType_Check(owner)
                   && (_PyRoles_Of(frame) & _PyRole_CALLS_EXIT_OF_TYPE));
    PyObject *exit = PyObject_GetAttr(owner, name);
    PyTypeObject *type = of_type ? (PyTypeObject *)owner : Py_TYPE(owner);
    if (exit == NULL || !has_forms(interp)
        || is_known_legacy(interp, type, is_async))
    {
        return exit;
    }
    if (_PyWithAdapter_Check(interp, exit)) {
        return own_entry(frame, type, exit, is_async);
    }
    PyObject *adapter = NULL;
    if ((interp->cleanup.check_exit || fill_cache(interp, type, is_async) == 0)
        && make_adapter(type, is_async, exit, &adapter) == 0)
    {
        return exit;
    }
    Py_DECREF(exit);
    if (adapter != NULL && !of_type) {
        Py_SETREF(adapter, PyMethod_New(adapter, owner));
    }
    return adapter;
}
