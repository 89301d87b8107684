/* Keep __exit__ and __leave__ in step: a class that defines exactly one of
   them has its own trampoline as the other.  See pycore_trampoline.h.

   Two things here are odd, and nothing plainer keeps the promises:

   - A class that defines both names has a *history*.  The name assigned last
     wins, and undoing an assignment restores the class.  mock undoes one by
     assigning the old value, which a flag could not tell from a new patch.  The
     class's dictionary cannot have it, since vars() must be stock's.
   - A trampoline that somebody has taken is *pinned* to the method that it had,
     when that is replaced.  A decorator that wraps both names would otherwise
     run twice.  One that is not taken must stay the same object, so that
     undoing restores it.  Reading vars(cls) takes it without running any code
     of ours, so only its reference count tells.

   All of this may run with the type lock held, and so must run no Python
   code.  Whatever it displaces is released by the caller. */

#include "Python.h"
#include "pycore_critical_section.h"
#include "pycore_dict.h"        // _PyDict_SetItem_LockHeld()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_trampoline.h"
#include "pycore_typeobject.h"  // _PyType_GetDict()

enum { EXIT, LEAVE };

// How many changes between the two names can be undone.
#define HISTORY_SIZE 32


/* The hidden dictionary.  It maps a name to its trampoline, and is_async to
   the *history* of a class that defines both names: a tuple of the values that
   were displaced each time the other name took over.  __leave__ starts as the
   winner, so the length of the history says which name wins now. */

// Return a borrowed reference, or NULL.  A static builtin type is shared by
// all interpreters, so each keeps that type's dictionary for it.
static PyObject *
hidden_dict(PyTypeObject *type)
{
    PyObject *hidden = type->tp_cache;
    if (hidden == Py_None) {
        PyObject *all = _PyInterpreterState_GET()->cleanup.hidden_of_builtins;
        hidden = all == NULL ? NULL : PyDict_GetItem(all, (PyObject *)type);
    }
    return hidden != NULL && PyDict_CheckExact(hidden) ? hidden : NULL;
}

PyObject *
_PyTrampoline_GetHidden(PyTypeObject *type, PyObject *key)
{
    PyObject *hidden = hidden_dict(type);
    PyObject *value = NULL;
    if (hidden != NULL
        && (PyUnicode_CheckExact(key) || PyLong_CheckExact(key)))
    {
        (void)PyDict_GetItemRef(hidden, key, &value);
    }
    return value;
}

// Every miss of the method cache asks, and few names have the right length.
static int
is_leave_name(PyObject *name)
{
    Py_ssize_t length = (PyUnicode_CheckExact(name)
                         ? PyUnicode_GET_LENGTH(name) : 0);
    const char *wanted = (length == 9 ? "__leave__"
                          : length == 10 ? "__aleave__" : NULL);
    return wanted != NULL && _PyUnicode_EqualToASCIIString(name, wanted);
}

int
_PyTrampoline_LookUp(PyTypeObject *type, PyObject *name, PyObject **found)
{
    if (!is_leave_name(name)) {
        return 0;
    }
    PyObject *mro = Py_XNewRef(type->tp_mro);
    Py_ssize_t size = mro == NULL ? 0 : PyTuple_GET_SIZE(mro);
    PyObject *hidden = NULL;
    int is_listed = 0;
    for (Py_ssize_t i = 0; i < size && !is_listed && hidden == NULL; i++) {
        PyTypeObject *base = (PyTypeObject *)PyTuple_GET_ITEM(mro, i);
        is_listed = PyDict_Contains(_PyType_GetDict(base), name);
        hidden = is_listed ? NULL : _PyTrampoline_Hidden(base, name);
    }
    if (hidden != NULL || is_listed < 0) {
        Py_XSETREF(*found, hidden);
    }
    Py_XDECREF(mro);
    return is_listed < 0 ? -1 : 0;
}

// Delete the entry if `value` is NULL.
static int
set_hidden(PyTypeObject *type, PyObject *key, PyObject *value)
{
    PyObject *hidden = hidden_dict(type);
    if (hidden != NULL) {
        return (value == NULL ? PyDict_Pop(hidden, key, NULL)
                              : PyDict_SetItem(hidden, key, value));
    }
    if (value == NULL || (type->tp_cache && type->tp_cache != Py_None)) {
        return 0;   // An extension has found its own use for the field.
    }
    hidden = Py_BuildValue("{OO}", key, value);
    if (hidden == NULL) {
        return -1;
    }
    if (!(type->tp_flags & _Py_TPFLAGS_STATIC_BUILTIN)) {
        if (!(type->tp_flags & Py_TPFLAGS_HEAPTYPE)) {
            PyObject_GC_UnTrack(hidden);    // It outlives the collector.
        }
        type->tp_cache = hidden;
        return 0;
    }
    type->tp_cache = Py_None;
    int result = PyDict_SetItem(
        _PyInterpreterState_GET()->cleanup.hidden_of_builtins,
        (PyObject *)type, hidden);
    Py_DECREF(hidden);
    return result;
}

static PyObject *
history_key(int is_async)
{
    return Py_GetConstantBorrowed(is_async ? Py_CONSTANT_ONE
                                           : Py_CONSTANT_ZERO);
}

int
_PyTrampoline_ExitWins(PyTypeObject *type, int is_async)
{
    PyObject *history = _PyTrampoline_Hidden(type, history_key(is_async));
    int wins = history != NULL && PyTuple_GET_SIZE(history) % 2 == 1;
    Py_XDECREF(history);
    return wins;
}


/* The pair */

// The arrays are indexed by is_leave.  The references are strong, or NULL.
typedef struct {
    PyTypeObject *type;
    PyDictObject *dict;
    int is_async;
    PyObject *names[2];
    PyObject *values[2];    // In the class's dictionary.
    PyObject *hidden;       // The hidden __leave__.
    PyObject *history;
    PyObject *forgotten;
} pair;

static int
read_pair(pair *p, PyTypeObject *type, int is_async)
{
    *p = (pair){type, (PyDictObject *)_PyType_GetDict(type), is_async};
    p->names[EXIT] = _PyWith_ExitName(is_async);
    p->names[LEAVE] = _PyWith_LeaveName(_PyInterpreterState_GET(), is_async);
    p->hidden = _PyTrampoline_Hidden(type, p->names[LEAVE]);
    p->history = _PyTrampoline_Hidden(type, history_key(is_async));
    for (int i = 0; i < 2; i++) {
        if (_PyDict_GetItemRef_Unicode_LockHeld(p->dict, p->names[i],
                                                &p->values[i]) < 0)
        {
            return -1;
        }
    }
    return 0;
}

// Hand the pair's references over to `*garbage`, a reference or NULL.
static void
release_pair(pair *p, PyObject **garbage)
{
    PyObject *all[] = {*garbage, p->values[EXIT], p->values[LEAVE], p->hidden,
                       p->history, p->forgotten};
    PyObject *raised = PyErr_GetRaisedException();
    PyObject *tuple = PyTuple_New(Py_ARRAY_LENGTH(all));
    PyErr_SetRaisedException(raised);
    if (tuple != NULL) {    // Or else they leak.
        for (size_t i = 0; i < Py_ARRAY_LENGTH(all); i++) {
            PyTuple_SET_ITEM(tuple, i, all[i] == NULL ? Py_None : all[i]);
        }
        *garbage = tuple;
    }
}

static int
is_own(const pair *p, PyObject *value, int i)
{
    return _PyTrampoline_IsOwn(value, p->type, p->is_async, i);
}

// "__exit__ = Other.__exit__" is a definition even if that is a trampoline,
// but not when it was copied along with its counterpart.
static int
is_copy(const pair *p, int i, int in_class_body)
{
    PyObject *other = p->values[!i];
    if (!_PyTrampoline_Check(p->values[i]) || other == NULL
        || _PyTrampoline_Check(other))
    {
        return 0;
    }
    PyTypeObject *source = ((_PyTrampolineObject *)p->values[i])->owner;
    return (in_class_body || source == NULL
            || strcmp(source->tp_name, p->type->tp_name) == 0
            || PyDict_GetItem(_PyType_GetDict(source), p->names[!i]) == other);
}

static int
is_defined(const pair *p, int i, int in_class_body)
{
    return (p->values[i] != NULL && !is_own(p, p->values[i], i)
            && !is_copy(p, i, in_class_body));
}

// Return the class's trampoline for name `i`, which the other name defines.
// `displaced` is what the other name was until now, or NULL.
static PyObject *
trampoline_for(pair *p, int i, PyObject *displaced)
{
    PyObject *found = is_own(p, p->values[i], i) ? p->values[i] : NULL;
    if (found == NULL && i == LEAVE) {
        found = p->hidden;
    }
    _PyTrampolineObject *current = (_PyTrampolineObject *)found;
    if (current == NULL) {
        return (PyObject *)_PyTrampoline_New(p->type, p->is_async, i);
    }
    // A trampoline that somebody has taken is pinned to the definition that it
    // had, as a function would be.  Otherwise a decorator that wraps both
    // names would end up with one wrapper calling the other.
    PyObject *definition = p->values[!i];
    int is_taken = Py_REFCNT(current) > 2;  // The class has it, and so do we.
    if (displaced != NULL && current->method == NULL && is_taken) {
        current->method = Py_NewRef(displaced);
    }
    for (_PyTrampolineObject *link = current; link != NULL;
         link = (_PyTrampolineObject *)link->original)
    {
        if (link->method == definition) {
            Py_CLEAR(link->method);     // The change has been undone.
            return Py_NewRef(link);
        }
    }
    if (current->method == NULL) {
        return Py_NewRef(current);
    }
    _PyTrampolineObject *made = _PyTrampoline_New(p->type, p->is_async, i);
    if (made == NULL) {
        return NULL;
    }
    made->original = Py_NewRef(current);
    // Forget the earlier ones once nobody else has the latest of them.
    if (current->original != NULL && Py_REFCNT(current->original) == 1) {
        p->forgotten = current->original;
        current->original = NULL;
    }
    return (PyObject *)made;
}

// Give name `i`, which is not defined, its trampoline or nothing.
static int
fill_in(pair *p, int i, int other_is_defined, PyObject *displaced)
{
    PyObject *made = NULL;
    if (other_is_defined && (made = trampoline_for(p, i, displaced)) == NULL) {
        return -1;
    }
    PyObject *listed = i == EXIT ? made : NULL;
    int result = i == LEAVE ? set_hidden(p->type, p->names[i], made) : 0;
    if (result >= 0 && listed != p->values[i]) {
        result = _PyDict_SetItem_LockHeld(p->dict, p->names[i], listed);
    }
    Py_XDECREF(made);
    return result < 0 ? -1 : 0;
}

// Both names are defined, and name `i`, which was `old`, has been assigned.
static int
record_assignment(const pair *p, int i, PyObject *old)
{
    PyObject *history = (p->history != NULL ? p->history
                         : Py_GetConstantBorrowed(Py_CONSTANT_EMPTY_TUPLE));
    Py_ssize_t size = PyTuple_GET_SIZE(history);
    int winner = size % 2 == 1 ? EXIT : LEAVE;
    if (i != winner) {
        PyObject *kept = PyTuple_GetSlice(history,
                                          size < HISTORY_SIZE ? 0 : 2, size);
        PyObject *added = PyTuple_Pack(1, old == NULL ? Py_None : old);
        history = kept && added ? PySequence_Concat(kept, added) : NULL;
        Py_XDECREF(kept);
        Py_XDECREF(added);
    }
    else if (size > 0 && PyTuple_GET_ITEM(history, size - 1) == p->values[i]) {
        history = PyTuple_GetSlice(history, 0, size - 1);
    }
    else {
        return 0;
    }
    if (history == NULL) {
        return -1;
    }
    int result = set_hidden(p->type, history_key(p->is_async), history);
    Py_DECREF(history);
    return result;
}

// Name `changed`, which was `old`, has been set or deleted.  If `changed` is
// -1, the class is new.
static int
settle(pair *p, int changed, PyObject *old)
{
    int defined[] = {is_defined(p, EXIT, changed < 0),
                     is_defined(p, LEAVE, changed < 0)};
    if (changed >= 0 && is_own(p, old, changed)) {
        old = NULL;
    }
    if (!defined[EXIT] && !defined[LEAVE] && old != NULL
        && p->values[changed] != NULL)
    {
        // A trampoline has been assigned over the only definition.
        return _PyDict_SetItem_LockHeld(p->dict, p->names[changed], old);
    }
    if (defined[EXIT] && defined[LEAVE]) {
        return changed < 0 ? 0 : record_assignment(p, changed, old);
    }
    for (int i = 0; i < 2; i++) {
        if (!defined[i]
            && fill_in(p, i, defined[!i], changed == !i ? old : NULL) < 0)
        {
            return -1;
        }
    }
    return set_hidden(p->type, history_key(p->is_async), NULL) < 0 ? -1 : 0;
}

static int
update(PyTypeObject *type, int is_async, int changed, PyObject **old_value)
{
    pair p;
    int result = read_pair(&p, type, is_async);
    if (result == 0) {
        result = settle(&p, changed, changed < 0 ? NULL : *old_value);
    }
    release_pair(&p, old_value);
    return result;
}

int
_PyTrampoline_AddToType(PyTypeObject *type)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.trampoline_type == NULL) {
        return 0;   // A builtin type; _PyCleanup_Init() comes back to it.
    }
    int result = 0;
    PyObject *garbage = NULL;
    PyDictObject *dict = (PyDictObject *)_PyType_GetDict(type);
    Py_BEGIN_CRITICAL_SECTION(dict);
    for (int is_async = 0; is_async < 2 && result == 0; is_async++) {
        if (!_PyWith_Lacks(dict, _PyWith_ExitName(is_async))
            || !_PyWith_Lacks(dict, _PyWith_LeaveName(interp, is_async)))
        {
            result = update(type, is_async, -1, &garbage);
        }
    }
    Py_END_CRITICAL_SECTION();
    Py_XDECREF(garbage);    // The namespace that was copied still has it all.
    return result;
}

int
_PyTrampoline_Update(PyTypeObject *type, PyObject *name, PyObject **old_value)
{
    assert(PyUnicode_CHECK_INTERNED(name));
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.trampoline_type == NULL) {
        return 0;
    }
    for (int is_async = 0; is_async < 2; is_async++) {
        int is_leave = name == _PyWith_LeaveName(interp, is_async);
        if (is_leave || name == _PyWith_ExitName(is_async)) {
            return update(type, is_async, is_leave, old_value);
        }
    }
    return 0;
}

PyObject *
_PyTrampoline_Get(PyTypeObject *type, int is_async, int is_leave)
{
    PyObject *found;
    if (is_leave) {
        found = _PyTrampoline_Hidden(
            type, _PyWith_LeaveName(_PyInterpreterState_GET(), is_async));
    }
    else if (PyDict_GetItemRef(_PyType_GetDict(type),
                               _PyWith_ExitName(is_async), &found) < 0)
    {
        return NULL;
    }
    if (_PyTrampoline_IsOwn(found, type, is_async, is_leave)) {
        return found;
    }
    Py_XDECREF(found);
    return (PyObject *)_PyTrampoline_New(type, is_async, is_leave);
}
