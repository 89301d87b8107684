#ifndef Py_INTERNAL_WITH_H
#define Py_INTERNAL_WITH_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_frame.h"
#include "pycore_roles.h"
#include "pycore_with_forms.h"

/* Finding a manager's methods, and skipping the body.

   The bytecode of "with" is stock's, and always calls the exit with three
   arguments.  So BEFORE_WITH pushes something that accepts three: either the
   bound __exit__ itself, or a *bound exit* that passes on as many as the real
   method takes.  Python/with_inline.h unwraps it in the common cases. */


/* Bound exits: Objects/boundexitobject.c */

typedef struct {
    PyObject_HEAD
    PyObject *method;
    PyObject *self;
    vectorcallfunc vectorcall;
    int is_leave;
} _PyBoundExitObject;

extern PyType_Spec _PyBoundExit_Spec;

static inline int
_PyBoundExit_Check(PyInterpreterState *interp, PyObject *op)
{
    return Py_IS_TYPE(op, interp->cleanup.bound_exit_type);
}

// Is `op` a bound exit with a self of its own, as the fast paths need?
static inline int
_PyBoundExit_CanInline(PyInterpreterState *interp, PyObject *op)
{
    return (_PyBoundExit_Check(interp, op)
            && ((_PyBoundExitObject *)op)->self != NULL);
}

// Threads that run at once would have to lock a pool.
#ifdef Py_GIL_DISABLED
#  define _PyWith_HAS_POOL 0
#else
#  define _PyWith_HAS_POOL 1
#endif

static inline int
_PyBoundExit_PoolHasRoom(PyInterpreterState *interp)
{
    return _PyWith_HAS_POOL && interp->cleanup.pool_used < _PyWith_POOL_SIZE;
}

// Return an empty bound exit, not tracked by the garbage collector.
extern _PyBoundExitObject *_PyBoundExit_Alloc(PyInterpreterState *interp);
extern PyObject *_PyBoundExit_New(PyObject *method, PyObject *self,
                                  int is_leave);

// Profilers are to see the bound method that stock would call: if `*callable`
// stands for a three-argument __exit__, replace it with that.
extern int _PyBoundExit_Expose(PyObject **callable);


/* Lookup: Python/with_lookup.c */

typedef struct {
    PyObject *enter;
    PyObject *exit;
    int is_leave;
} _PyWithMethods;

// If `type` is in the cache, get new references to its methods and return 1.
#ifdef Py_GIL_DISABLED
extern int _PyWith_GetCached(PyInterpreterState *interp, PyTypeObject *type,
                             int is_async, _PyWithMethods *methods);
#else
static inline int
_PyWith_GetCached(PyInterpreterState *interp, PyTypeObject *type, int is_async,
                  _PyWithMethods *methods)
{
    unsigned int version = type->tp_version_tag;
    const _PyWithCacheEntry *entry =
        &interp->cleanup.with_cache[is_async][version % _PyWith_CACHE_SIZE];
    if (entry->version != version || version == 0) {
        return 0;
    }
    *methods = (_PyWithMethods){Py_NewRef(entry->enter),
                                Py_NewRef(entry->exit), entry->is_leave};
    return 1;
}
#endif

// Do all that BEFORE_WITH does, and fill the cache.  Return what __enter__
// returns.  `exit` is set to a new reference, even if __enter__ then fails, or
// to NULL if `manager` is none.
extern PyObject *_PyWith_Enter(PyThreadState *tstate, PyObject *manager,
                               int is_async, PyObject **exit);

/* The standard library calls exits by hand, with three arguments.  Its source
   has to stay stock's, because other tools trace and pickle it.  So in the few
   functions that have the role for it, loading the attribute __exit__ gives
   something that takes three arguments and calls what "with" would.

   The plain ways each break a promise.  Calling a helper would name something
   that stock lacks, in code that is pickled by value for stock to load.
   Wrapping a short __exit__ when its class is made would change vars() of a
   class that works on stock, and miss a later change of the method's code. */

static inline int
_PyWith_LoadsExit(_PyInterpreterFrame *frame, PyObject *name)
{
    return ((name == &_Py_ID(__exit__) || name == &_Py_ID(__aexit__))
            && (_PyRoles_Of(frame)
                & (_PyRole_CALLS_EXIT | _PyRole_CALLS_EXIT_OF_TYPE)));
}

extern PyObject *_PyWith_LoadExit(_PyInterpreterFrame *frame, PyObject *owner,
                                  PyObject *name);


/* Skipping the body (PEP 377): Python/with_skip.c */

extern PyType_Spec _PyStatementSkipped_Spec;
extern PyType_Spec _PySkipExit_Spec;

static inline int
_PyWith_MaySkip(PyObject *exception)
{
    PyTypeObject *type = Py_TYPE(exception);
    PyTypeObject *skip = (PyTypeObject *)PyExc_SkipStatement;
    if (type->tp_flags & _Py_TPFLAGS_STATIC_BUILTIN) {
        return type == skip || type == (PyTypeObject *)PyExc_RuntimeError;
    }
    return PyType_IsSubtype(type, skip);
}

// An exception that may skip is raised in `frame`, whose stack pointer is
// saved.  If it does skip a statement there, clear it, set up the stack and
// return the instruction to go on with.  If not, return NULL.
extern _Py_CODEUNIT *_PyWith_BeginSkip(PyThreadState *tstate,
                                       _PyInterpreterFrame *frame);

// `frame` is at the end of the setup of a skipped statement.  Return the
// instruction after the statement, or NULL with an exception.
extern _Py_CODEUNIT *_PyWith_EndSkip(_PyInterpreterFrame *frame);

// Iterating over `value` has failed.  If it is the target of a skipped
// statement, clear the error, fill the `count` slots below `top` and return 1.
extern int _PyWith_UnpackSkipped(PyThreadState *tstate, PyObject *value,
                                 int count, PyObject **top);

#endif /* !Py_INTERNAL_WITH_H */
