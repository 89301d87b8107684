#ifndef Py_INTERNAL_TRAMPOLINE_H
#define Py_INTERNAL_TRAMPOLINE_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_dict.h"        // _PyDictKeys_StringLookup()
#include "pycore_with_forms.h"

/* Trampolines between __exit__ and __leave__.

   A class that defines one of the pair is given a trampoline as the other.  An
   __exit__ trampoline is in the class's dictionary, where older code looks for
   it.  A __leave__ trampoline must not be: proxies, picklers and decorators
   would find a method that the class does not have on stock.  It is *hidden*
   in a second dictionary, kept in the unused tp_cache, that only attribute
   lookup and super() consult. */


/* The objects: Objects/trampolineobject.c */

typedef struct {
    PyObject_HEAD
    PyTypeObject *owner;    // NULL if it was unpickled without its class.
    PyObject *method;       // What it calls; NULL for the owner's counterpart.
    PyObject *original;     // The pinned one that this replaced, or NULL.
    vectorcallfunc vectorcall;
    int is_async;
    int is_leave;           // It is called as a __leave__.
    int calls_leave;        // What it calls is a __leave__.
} _PyTrampolineObject;

extern PyType_Spec _PyTrampoline_Spec;
extern int _PyTrampoline_Check(PyObject *op);
extern _PyTrampolineObject *_PyTrampoline_New(PyTypeObject *owner,
                                              int is_async, int is_leave);

// Return what inspect.markcoroutinefunction() sets, or None.  Callers such as
// unittest await a result only if they are told that they should.
extern PyObject *_PyTrampoline_CoroutineMarker(int is_async);

// Was `op`, which may be NULL, made for this very name of this very class?
// Anything else in a class's dictionary is a real definition.
extern int _PyTrampoline_IsOwn(PyObject *op, PyTypeObject *type, int is_async,
                               int is_leave);


/* Which class has which: Objects/trampolinepair.c */

// Few classes are managers, and this is the cheapest way to rule one out.
// `dict` is a class's dictionary, and is locked.
static inline int
_PyWith_Lacks(PyDictObject *dict, PyObject *name)
{
    return _PyDictKeys_StringLookup(dict->ma_keys, name) == DKIX_EMPTY;
}

// The type constructor's part.
extern int _PyTrampoline_AddToType(PyTypeObject *type);

// `name`, which was `*old_value` or missing, has been set or deleted in the
// type's dictionary, which is locked.  Whatever else has to be released once
// it is unlocked is added to `*old_value`.
extern int _PyTrampoline_Update(PyTypeObject *type, PyObject *name,
                                PyObject **old_value);

extern PyObject *_PyTrampoline_GetHidden(PyTypeObject *type, PyObject *name);

// Return a new reference to the trampoline that `type` itself hides under
// `name`, or NULL.  It never fails.
static inline PyObject *
_PyTrampoline_Hidden(PyTypeObject *type, PyObject *name)
{
    return type->tp_cache == NULL ? NULL : _PyTrampoline_GetHidden(type, name);
}

// `*found` is what the dictionaries along the MRO have for `name`, or NULL.
// Replace it with a hidden trampoline that comes earlier; on error, clear it.
extern int _PyTrampoline_LookUp(PyTypeObject *type, PyObject *name,
                                PyObject **found);

// `type` really defines both names.  Was __exit__ assigned last?
extern int _PyTrampoline_ExitWins(PyTypeObject *type, int is_async);

// Return the trampoline that `type` has, or would have, under one name.
extern PyObject *_PyTrampoline_Get(PyTypeObject *type, int is_async,
                                   int is_leave);

#endif /* !Py_INTERNAL_TRAMPOLINE_H */
