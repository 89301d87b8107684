#ifndef Py_INTERNAL_EPILOGUE_H
#define Py_INTERNAL_EPILOGUE_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_cleanup.h"

/* The life cycle of the fork's state: Python/lifecycle.c */

extern PyStatus _PyCleanup_Init(PyInterpreterState *interp);
extern void _PyCleanup_Fini(PyInterpreterState *interp);
extern void _PyCleanup_ClearThread(PyThreadState *tstate);

// Switch on the modes that the command line and the environment ask for.  This
// comes before site customisation, which may change them.
extern PyStatus _PyCleanup_InitModes(PyInterpreterState *interp);
// This comes after it, when there is a program for a signal to unwind.
extern PyStatus _PyCleanup_Start(PyInterpreterState *interp);

#endif /* !Py_INTERNAL_EPILOGUE_H */
