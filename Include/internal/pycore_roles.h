#ifndef Py_INTERNAL_ROLES_H
#define Py_INTERNAL_ROLES_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_frame.h"

/* Roles: what the interpreter knows about the functions of libraries.

   The library's source stays stock's, because other tools trace it and pickle
   it by value, and because a module's globals are gone in the last finalizers.
   Instead two tables list functions by name: Python/roles_of_with.h those that
   "with" needs, and Lib/_cleanup_roles.py, which loads with a mode, the rest.
   That one says what each of its roles means.  A role is kept on a function's
   code, adds no frame, and costs nothing until someone asks. */

#define _PyRoles_OF_MODES(ROLE) \
    ROLE(UNINTERRUPTIBLE) ROLE(INTERRUPTIBLE) ROLE(HOLDS) \
    ROLE(HOLDS_UNTIL_WAIT) ROLE(HOLDS_UNTIL_BLOCKED) ROLE(HOLDS_ERRORS) \
    ROLE(HOLDS_STOPS) ROLE(WAITS) ROLE(POLLS) ROLE(TAKES_OVER) ROLE(STARTS) \
    ROLE(AWAITS_TASKS) ROLE(AWAITS_WORK) ROLE(AWAITS_TURN) ROLE(SETTLES) \
    ROLE(SUSPENDS) ROLE(TAKES_WORK) ROLE(LOCKS) ROLE(PARKS) ROLE(CLOSES)

#define _PyRoles_NUMBER(NAME) _PyRoleNumber_ ## NAME,
#define _PyRoles_BIT(NAME) _PyRole_ ## NAME = 1 << _PyRoleNumber_ ## NAME,

enum { _PyRoles_OF_MODES(_PyRoles_NUMBER) _PyRoleNumber_NEXT };

enum {
    _PyRoles_OF_MODES(_PyRoles_BIT)

    // Enters a manager on behalf of its caller.
    _PyRole_ENTERS_FOR_CALLER = 1 << _PyRoleNumber_NEXT,
    // Calls obj.__exit__, or cls.__exit__, with three arguments.
    _PyRole_CALLS_EXIT = 2 << _PyRoleNumber_NEXT,
    _PyRole_CALLS_EXIT_OF_TYPE = 4 << _PyRoleNumber_NEXT,
    // Raises nothing itself but "generator didn't yield".
    _PyRole_STARTS_GENERATOR = 8 << _PyRoleNumber_NEXT,
    // Throws the body's exception into self.gen.
    _PyRole_RESUMES_GENERATOR = 16 << _PyRoleNumber_NEXT,
};

// Load Lib/_cleanup_roles.py, unless that has been done.  Return -1 on error.
extern int _PyRoles_Load(PyInterpreterState *interp);
extern void _PyRoles_Clear(PyInterpreterState *interp);

// Give a module the number of each role that the Python table may use.
extern int _PyRoles_Export(PyObject *module);

// Return the roles that a complete frame has at its current instruction.
// These never fail, and leave a raised exception alone.
extern int _PyRoles_Of(_PyInterpreterFrame *frame);
// Can the frame's function hold anything, at any of its instructions?
extern int _PyRoles_MayHold(_PyInterpreterFrame *frame);
// Return the roles that a function or method has throughout.
extern int _PyRoles_OfCallable(PyObject *callable);

// Give roles to a function or method that is not listed, in the place of those
// in `instead`.  Return a new reference to it, or NULL on error.
extern PyObject *_PyRoles_Mark(PyObject *callable, int roles, int instead);

// Return both tables, for the tests: (module, qualname, first, last) tuples.
extern PyObject *_PyRoles_List(void);

#endif /* !Py_INTERNAL_ROLES_H */
