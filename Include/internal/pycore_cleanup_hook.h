#ifndef Py_INTERNAL_CLEANUP_HOOK_H
#define Py_INTERNAL_CLEANUP_HOOK_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_frame.h"

/* frame.f_in_cleanup and the cleanup hook (PEP 419): Python/hook.c */

extern PyObject *_PyCleanup_GetCount(PyFrameObject *frame, void *unused);

extern void _PyCleanup_SetHook(PyThreadState *tstate, PyObject *hook);

// Move the instruction pointer of `frame` for a debugger.
extern int _PyCleanup_Jump(_PyInterpreterFrame *frame, int index);

#endif /* !Py_INTERNAL_CLEANUP_HOOK_H */
