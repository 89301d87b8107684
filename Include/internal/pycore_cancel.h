#ifndef Py_INTERNAL_CANCEL_H
#define Py_INTERNAL_CANCEL_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_context.h"

/* The interpreter's part of holding a task's cancellation.  The requests
   themselves are kept by Lib/asyncio/held_cancel.py, which opens with the
   design. */

/* Where a request comes from: Python/cancel_origin.c */

// `context` has been copied from the current context, or from `original`.
extern void _PyCancel_SetOrigin(PyContext *context);
extern void _PyCancel_CopyOrigin(PyContext *context,
                                 const PyContext *original);

extern PyMethodDef _PyCancel_OriginMethods[];


/* What holds it: Python/cancel_watch.c */

extern void _PyCancel_ClearThread(PyThreadState *tstate);

extern PyMethodDef _PyCancel_WatchMethods[];

#endif /* !Py_INTERNAL_CANCEL_H */
