#ifndef Py_INTERNAL_SHORTCUTS_H
#define Py_INTERNAL_SHORTCUTS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_tuple.h"       // _PyTuple_FromArray()

/* A short cut takes the usual case of something that CPython does, and declines
   the rest before it has had any effect.  It changes no object's lifetime, no
   event that a tool sees and no effect of a patch.  It stays only while it
   gains a fifth on some row of "make bench".  Tools/epilogue/copies.toml lists
   the upstream code that each stands in for. */

// Near the limit of recursion, setup has to fail where it does on stock.  If it
// got further by a short cut, its cleanup would have no room.
static inline int
_PyShortcut_HasRoom(const PyThreadState *tstate)
{
    return (tstate->py_recursion_remaining > 8
            && tstate->c_recursion_remaining > 32);
}

// If all that calling the class `type` does is to store an exception's
// arguments, do that once instead of twice, and set `result`.  Or return 0.
static inline int
_PyShortcut_NewException(PyThreadState *tstate, PyTypeObject *type,
                         PyObject *const *args, Py_ssize_t nargs,
                         PyObject **result)
{
    const PyTypeObject *base = (PyTypeObject *)PyExc_BaseException;
    if (type->tp_init != base->tp_init || type->tp_new != base->tp_new
        || !_PyShortcut_HasRoom(tstate))
    {
        return 0;
    }
    PyObject *tuple = _PyTuple_FromArray(args, nargs);
    *result = tuple == NULL ? NULL : type->tp_new(type, tuple, NULL);
    Py_XDECREF(tuple);
    return 1;
}

// As the `throwflag` of a frame that is already running, this raises in it
// without the event of a throw.
#define _PyShortcut_RAISE_IN_CALL 2

#endif /* !Py_INTERNAL_SHORTCUTS_H */
