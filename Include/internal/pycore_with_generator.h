#ifndef Py_INTERNAL_WITH_GENERATOR_H
#define Py_INTERNAL_WITH_GENERATOR_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_with_forms.h"

/* Managers in one method: __with__ and __awith__.

   Each use of such a manager has an *entry*, which holds that use's generator.
   "with" pushes the entry where a bound __exit__ would be, so the bytecode is
   stock's.  For other callers the class is given *adapters* as its __enter__
   and __exit__. */


/* Entries: Objects/withentryobject.c */

typedef struct {
    PyObject_HEAD
    PyObject *generator;    // NULL until it is entered.
    PyObject *result;       // What the generator returned without yielding.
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
// is a generator function, and there is no real exit.  This never fails.
extern PyObject *_PyWithAdapter_FindMethod(PyTypeObject *type, int is_async);

// The type constructor's part, and that of assigning the attribute `name`.
extern int _PyWithAdapter_AddToType(PyTypeObject *type);
extern int _PyWithAdapter_Update(PyTypeObject *type, PyObject *name);

#endif /* !Py_INTERNAL_WITH_GENERATOR_H */
