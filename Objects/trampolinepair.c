/* Keep __exit__ and __leave__ in step in a class's dictionary: a class that
   defines exactly one of them has its own trampoline as the other.

   All of this may run with the type lock held, and so must run no Python
   code.  It releases only trampolines, which do not. */

#include "Python.h"
#include "pycore_critical_section.h"
#include "pycore_dict.h"        // _PyDict_SetItem_LockHeld()
#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_typeobject.h"  // _PyType_GetDict()
#include "pycore_with.h"

// How good a claim an entry has to be the definition.
typedef enum {
    MISSING,
    OWN_TRAMPOLINE,
    // "__exit__ = Other.__exit__" is a definition even if that is a
    // trampoline, but not when it was copied along with its counterpart.
    COPIED_TRAMPOLINE,
    DEFINITION,
} rank;

static rank
rank_of(PyObject *value, PyTypeObject *type, int is_async, int is_leave)
{
    if (value == NULL) {
        return MISSING;
    }
    if (!_PyTrampoline_Check(value)) {
        return DEFINITION;
    }
    return (_PyTrampoline_IsOwn(value, type, is_async, is_leave)
            ? OWN_TRAMPOLINE : COPIED_TRAMPOLINE);
}

// The arrays are indexed by is_leave.
typedef struct {
    PyTypeObject *type;
    PyDictObject *dict;
    int is_async;
    PyObject *names[2];
    rank ranks[2];
} pair;

static int
read_pair(pair *p, PyInterpreterState *interp, PyTypeObject *type,
          int is_async)
{
    p->type = type;
    p->dict = (PyDictObject *)_PyType_GetDict(type);
    p->is_async = is_async;
    p->names[0] = _PyWith_ExitName(is_async);
    p->names[1] = _PyWith_LeaveName(interp, is_async);
    for (int i = 0; i < 2; i++) {
        PyObject *value;
        if (_PyDict_GetItemRef_Unicode_LockHeld(p->dict, p->names[i],
                                                &value) < 0)
        {
            return -1;
        }
        p->ranks[i] = rank_of(value, type, is_async, i);
        Py_XDECREF(value);
    }
    return 0;
}

static int
settle(const pair *p)
{
    for (int i = 0; i < 2; i++) {
        rank mine = p->ranks[i];
        rank other = p->ranks[!i];
        if (mine == OWN_TRAMPOLINE && other <= OWN_TRAMPOLINE) {
            if (_PyDict_SetItem_LockHeld(p->dict, p->names[i], NULL) < 0) {
                return -1;
            }
        }
        else if (mine != OWN_TRAMPOLINE && other > OWN_TRAMPOLINE
                 && other > mine)
        {
            PyObject *made = _PyTrampoline_New(p->type, p->is_async, i);
            if (made == NULL) {
                return -1;
            }
            int result = _PyDict_SetItem_LockHeld(p->dict, p->names[i], made);
            Py_DECREF(made);
            return result;
        }
    }
    return 0;
}

// Few classes are managers, and this is the cheapest way to rule one out.
static inline int
lacks(PyDictObject *dict, PyObject *name)
{
    return _PyDictKeys_StringLookup(dict->ma_keys, name) == DKIX_EMPTY;
}

int
_PyTrampoline_AddToType(PyTypeObject *type)
{
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.trampoline_type == NULL) {
        return 0;   // A builtin type; _PyCleanup_Init() comes back to it.
    }
    int result = 0;
    PyDictObject *dict = (PyDictObject *)_PyType_GetDict(type);
    Py_BEGIN_CRITICAL_SECTION(dict);
    for (int is_async = 0; is_async < 2 && result == 0; is_async++) {
        if (lacks(dict, _PyWith_ExitName(is_async))
            && lacks(dict, _PyWith_LeaveName(interp, is_async)))
        {
            continue;
        }
        pair p;
        result = read_pair(&p, interp, type, is_async);
        if (result == 0) {
            result = settle(&p);
        }
    }
    Py_END_CRITICAL_SECTION();
    return result;
}

int
_PyTrampoline_Update(PyTypeObject *type, PyObject *name, PyObject *old_value)
{
    assert(PyUnicode_CHECK_INTERNED(name));
    PyInterpreterState *interp = _PyInterpreterState_GET();
    if (interp->cleanup.trampoline_type == NULL) {
        return 0;
    }
    for (int is_async = 0; is_async < 2; is_async++) {
        int i = name == _PyWith_LeaveName(interp, is_async);
        if (!i && name != _PyWith_ExitName(is_async)) {
            continue;
        }
        pair p;
        if (read_pair(&p, interp, type, is_async) < 0) {
            return -1;
        }
        if (p.ranks[i] == OWN_TRAMPOLINE && p.ranks[!i] == OWN_TRAMPOLINE
            && old_value != NULL)
        {
            // A trampoline has been assigned over the only definition.
            return _PyDict_SetItem_LockHeld(p.dict, name, old_value);
        }
        return settle(&p);
    }
    return 0;
}
