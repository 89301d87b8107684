#ifndef Py_INTERNAL_WITH_GENERATOR_H
#define Py_INTERNAL_WITH_GENERATOR_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_pystate.h"     // _PyInterpreterState_GET()
#include "pycore_with_forms.h"

/* Managers in one method: __with__ and __awith__.

   Each use of such a manager has an *entry*, which holds that use's generator.
   "with" pushes the entry where a bound __exit__ would be, so the bytecode is
   stock's.  For other callers the class is given *adapters* as its __enter__
   and __exit__. */


/* The entries of direct callers: Objects/withopenentries.c */

// Return what says that this thread or task is calling `manager`.
extern PyObject *_PyWithOpen_Identify(PyObject *manager, int is_async);
extern int _PyWithOpen_Push(PyObject *caller, PyObject *entry);
// Return the caller's entry, or NULL: with no exception if none is open.
extern PyObject *_PyWithOpen_Pop(PyObject *caller);

// The manager's part in tp_traverse and tp_clear.
extern int _PyWithOpen_Traverse(PyObject *manager, visitproc visit, void *arg);
extern void _PyWithOpen_Clear(PyObject *manager);

static inline int
_PyWithOpen_Any(void)
{
    return _PyInterpreterState_GET()->cleanup.open_managers != NULL;
}

extern void _PyWithOpen_Fini(PyInterpreterState *interp);


/* Entries: Objects/withentryobject.c */

typedef struct {
    PyObject_HEAD
    PyObject *generator;    // NULL until it is entered.
    PyObject *result;       // What the generator returned without yielding.
    PyObject *opener;       // See _PyWithOpen_Identify(); until it is entered.
    // The frame and the instruction of the statement, if there is one.  The
    // frame is compared, never dereferenced.
    const struct _PyInterpreterFrame *frame;
    int index;
    int is_async;
    vectorcallfunc vectorcall;
} _PyWithEntryObject;

extern PyType_Spec _PyWithEntry_Spec;
extern PyType_Spec _PyWithEntryStep_Spec;

static inline int
_PyWithEntry_Check(PyInterpreterState *interp, PyObject *op)
{
    return op != NULL && Py_IS_TYPE(op, interp->cleanup.entry_type);
}

// An entry is called as an exit is, with or without the manager first.
extern _PyWithEntryObject *_PyWithEntry_New(int is_async);

// Return what an exit does that has nothing to end.
extern PyObject *_PyWithEntry_Nothing(int is_async);

// Do what __enter__ or __aenter__ does.  `method` is the manager's __with__.
extern PyObject *_PyWithEntry_Enter(_PyWithEntryObject *entry,
                                    PyObject *method, PyObject *manager);


/* Adapters: Objects/withadapterobject.c */

extern PyType_Spec _PyWithAdapter_Spec;

extern int _PyWithAdapter_Init(PyInterpreterState *interp);

static inline int
_PyWithAdapter_Check(PyInterpreterState *interp, PyObject *op)
{
    return op != NULL && Py_IS_TYPE(op, interp->cleanup.adapter_type);
}

// Return a new reference to the __with__ that counts for `type`, or NULL: it
// is a generator function, there is no real exit, and __enter__ has not been
// overridden.  This never fails.
extern PyObject *_PyWithAdapter_FindMethod(PyTypeObject *type, int is_async);

// Return the adapter that is the exit of `type`, unless a real one counts.
extern PyObject *_PyWithAdapter_FindExit(PyTypeObject *type, PyObject *mro,
                                         int is_async);

// The type constructor's part, and that of assigning the attribute `name`.
extern int _PyWithAdapter_AddToType(PyTypeObject *type);
extern int _PyWithAdapter_Update(PyTypeObject *type, PyObject *name);

#endif /* !Py_INTERNAL_WITH_GENERATOR_H */
