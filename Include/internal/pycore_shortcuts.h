#ifndef Py_INTERNAL_SHORTCUTS_H
#define Py_INTERNAL_SHORTCUTS_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_frame.h"
#include "pycore_object.h"      // _PyObject_GC_UNTRACK()
#include "pycore_pyatomic_ft_wrappers.h"    // FT_ATOMIC_LOAD_PTR()

/* Short cuts through the work that every manager shares: making an instance,
   raising an exception, awaiting, and ending a call.

   Each takes the usual case of one of CPython's functions and declines the
   rest, before it has had any effect.  They know nothing of "with", and leave
   the same frames and objects as the long way.  Python/shortcuts_eval.h has
   those that are inside the eval loop. */

// Call the class `type` with no tuple or dictionary of arguments, and set
// `result`; or return 0.  See Objects/shortcuts_type.h.
extern int _PyShortcut_CallClass(PyThreadState *tstate, PyTypeObject *type,
                                 PyObject *const *args, Py_ssize_t nargs,
                                 PyObject *kwnames, PyObject **result);

// The same as next(asend), except that a value that the async generator yields
// is returned with `is_done` set, not raised in a StopIteration.  See
// Objects/shortcuts_asend.h.
extern PyObject *_PyShortcut_StepAsend(PyObject *asend, int *is_done);

// Raise `value` if it needs no normalising and gets no context, or return 0.
static inline int
_PyShortcut_Raise(PyThreadState *tstate, PyObject *type, PyObject *value)
{
    if (value == NULL || (PyObject *)Py_TYPE(value) != type
        || !PyType_CheckExact(type) || tstate->current_exception != NULL)
    {
        return 0;
    }
    for (_PyErr_StackItem *item = tstate->exc_info; item != NULL;
         item = item->previous_item)
    {
        if (item->exc_value != NULL) {
            return 0;
        }
    }
    tstate->current_exception = Py_NewRef(value);
    return 1;
}

// Free a generator or a coroutine that has run to its end, and so has nothing
// to finalize; or return 0.
static inline int
_PyShortcut_FreeGenerator(PyGenObject *gen)
{
    if (gen->gi_frame_state != FRAME_CLEARED
        || FT_ATOMIC_LOAD_PTR(gen->gi_weakreflist) != NULL)
    {
        return 0;
    }
    assert(gen->gi_exc_state.exc_value == NULL);
    _PyObject_GC_UNTRACK(gen);
    if (!PyGen_CheckExact(gen)) {
        Py_XDECREF(gen->gi_origin_or_finalizer);
    }
    Py_DECREF(((_PyInterpreterFrame *)gen->gi_iframe)->f_executable);
    Py_DECREF(gen->gi_name);
    Py_DECREF(gen->gi_qualname);
    PyObject_GC_Del(gen);
    return 1;
}

#endif /* !Py_INTERNAL_SHORTCUTS_H */
