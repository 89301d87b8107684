#ifndef Py_INTERNAL_WITH_H
#define Py_INTERNAL_WITH_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_interp.h"
#include "pycore_runtime.h"     // _Py_ID()

/* The context manager protocol: exit forms, __leave__ and skipping.

   The bytecode of "with" is stock's, and always calls the exit with three
   arguments.  So BEFORE_WITH pushes something that accepts three: either the
   bound __exit__ itself, or a *bound exit* that passes on as many as the real
   method takes.  Python/with_inline.h unwraps it in the common cases.

   Throughout, `is_async` chooses __aexit__ and __aleave__, and is 0 or 1. */

static inline PyObject *
_PyWith_ExitName(int is_async)
{
    return is_async ? &_Py_ID(__aexit__) : &_Py_ID(__exit__);
}

static inline PyObject *
_PyWith_LeaveName(PyInterpreterState *interp, int is_async)
{
    return interp->cleanup.leave_names[is_async];
}

// Return the cache's entry for the type of `manager`, or NULL.
static inline const _PyWithCacheEntry *
_PyWith_Cached(PyInterpreterState *interp, PyObject *manager, int is_async)
{
#ifdef Py_GIL_DISABLED
    return NULL;
#else
    unsigned int version = Py_TYPE(manager)->tp_version_tag;
    const _PyWithCacheEntry *entry =
        &interp->cleanup.with_cache[is_async][version % _PyWith_CACHE_SIZE];
    return entry->version == version && version != 0 ? entry : NULL;
#endif
}


/* Exit forms (PEP 707): Python/with_forms.c */

// Return the number of arguments, 0, 1 or 3, for a Python method.
static inline int
_PyWith_ArgumentsOfCode(const PyCodeObject *code)
{
    if ((code->co_flags & CO_VARARGS) == 0
        && (code->co_argcount == 1 || code->co_argcount == 2))
    {
        return code->co_argcount - 1;
    }
    return 3;
}

// Return the number of arguments for a C method.
static inline int
_PyWith_ArgumentsOfDef(const PyMethodDef *def)
{
    return (def->ml_flags & METH_O) ? 1 : 3;
}

// A method is given either as a function or method descriptor and its `self`,
// or as any callable and NULL.

// Does this __exit__ take (type, exception, traceback)?
extern int _PyWith_IsLegacyExit(PyObject *method, PyObject *self);
#define is_legacy___exit__ _PyWith_IsLegacyExit

// Call an exit in its own form.  `details` is (type, exception, traceback).
extern PyObject *_PyWith_CallExit(PyObject *method, PyObject *self,
                                  int is_leave, PyObject *const *details);

// Likewise, given only an exception or None.
extern PyObject *_PyWith_CallExitFor(PyObject *method, PyObject *self,
                                     int is_leave, PyObject *exception);

// If the raised TypeError says that the exit that `frame` is calling was given
// too many arguments, add a note that points to __leave__.
extern void _PyWith_ExplainTypeError(PyThreadState *tstate,
                                     struct _PyInterpreterFrame *frame);


/* Finding a manager's methods: Python/with_lookup.c */

// Find the exit that "with" uses on instances of `type`.  Return 1 and a new
// reference, 0 if there is none or it is disabled, or -1 on error.
extern int _PyWith_FindExit(PyTypeObject *type, int is_async,
                            PyObject **definition, int *is_leave);

// Bind a class attribute to `self`.
extern PyObject *_PyWith_Bind(PyObject *definition, PyObject *self);

// Return a three-argument callable for the exit of `manager`.  If there is
// none, return NULL without an exception.
extern PyObject *_PyWith_BindExit(PyObject *manager, int is_async);

// Enter `type` in the interpreter's with_cache, if its methods allow that.
extern int _PyWith_FillCache(PyInterpreterState *interp, PyTypeObject *type,
                             int is_async);

// Do all that BEFORE_WITH does, and fill the cache.  Return what __enter__
// returns, and set `exit`.
extern PyObject *_PyWith_Enter(PyThreadState *tstate, PyObject *manager,
                               int is_async, PyObject **exit);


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

// Return an empty bound exit, not tracked by the garbage collector.
extern _PyBoundExitObject *_PyBoundExit_Alloc(PyInterpreterState *interp);
extern PyObject *_PyBoundExit_New(PyObject *method, PyObject *self,
                                  int is_leave);

// Profilers are to see the bound method that stock would call: if `*callable`
// stands for a three-argument __exit__, replace it with that.
extern int _PyBoundExit_Expose(PyObject **callable);


/* Trampolines: Objects/trampolineobject.c and Objects/trampolinepair.c */

typedef struct {
    PyObject_HEAD
    PyTypeObject *owner;
    vectorcallfunc vectorcall;
    int is_async;
    int is_leave;   // It is the __leave__, and calls the owner's __exit__.
} _PyTrampolineObject;

extern PyType_Spec _PyTrampoline_Spec;
extern int _PyTrampoline_Check(PyObject *op);
extern PyObject *_PyTrampoline_New(PyTypeObject *owner, int is_async,
                                   int is_leave);

// Was `op`, which may be NULL, made for this very name of this very class?
// Anything else in a class's dictionary is a real definition.
extern int _PyTrampoline_IsOwn(PyObject *op, PyTypeObject *type, int is_async,
                               int is_leave);

// The type constructor's part.
extern int _PyTrampoline_AddToType(PyTypeObject *type);

// `name`, which was `old_value` or missing, has been set or deleted in the
// type's dictionary, which is locked.
extern int _PyTrampoline_Update(PyTypeObject *type, PyObject *name,
                                PyObject *old_value);


/* Skipping the body (PEP 377): Python/with_skip.c */

extern PyType_Spec _PyStatementSkipped_Spec;
extern PyType_Spec _PySkipExit_Spec;

// SkipStatement is raised in `frame`, whose stack pointer is saved.  If it
// comes from an __enter__, clear it, set up the stack and return the
// instruction to go on with.  If not, return NULL.
extern _Py_CODEUNIT *_PyWith_BeginSkip(PyThreadState *tstate,
                                       struct _PyInterpreterFrame *frame);

// `frame` is at the end of the setup of a skipped statement.  Return the
// instruction after the statement, or NULL with an exception.
extern _Py_CODEUNIT *_PyWith_EndSkip(struct _PyInterpreterFrame *frame);

// Iterating over `value` has failed.  If it is the target of a skipped
// statement, clear the error, fill the `count` slots below `top` and return 1.
extern int _PyWith_UnpackSkipped(PyThreadState *tstate, PyObject *value,
                                 int count, PyObject **top);

#endif /* !Py_INTERNAL_WITH_H */
