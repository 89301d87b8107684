#ifndef Py_INTERNAL_ROLES_H
#define Py_INTERNAL_ROLES_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

#include "pycore_frame.h"

/* Roles: what the interpreter knows about functions of the standard library.

   The library's source stays stock's, because other tools trace it and pickle
   it by value, and because a module's globals are gone in the last finalizers.
   Instead Python/library_roles.c lists functions by name.  A role adds no
   frame and costs a function nothing until someone asks. */

enum {
    /* What the function does to an interrupt, or to a cancellation */

    // Holds it, as a "finally" does.
    _PyRole_HOLDS = 1 << 0,
    // Holds it as __enter__ does: not while it has to wait for a lock.
    _PyRole_HOLDS_UNTIL_WAIT = 1 << 1,
    // Holds it for the patience, but not while blocked in a system call.
    _PyRole_HOLDS_UNTIL_BLOCKED = 1 << 2,
    // Holds only an Exception, which it would otherwise swallow.
    _PyRole_HOLDS_ERRORS = 1 << 3,
    // Holds only what stops a program: an interrupt that is no Exception.
    _PyRole_HOLDS_STOPS = 1 << 4,
    // Lets it through whatever called the function, as interruptible() does.
    _PyRole_LETS_THROUGH = 1 << 5,
    // Lets it through the function's own regions too.
    _PyRole_WAITS = 1 << 6,
    // Takes a resource over, so the steps that lead up to its call are a gap.
    _PyRole_TAKES_OVER = 1 << 7,
    // While suspended, awaits the program's real work: lets it through...
    _PyRole_AWAITS_TASKS = 1 << 8,
    // ...or cuts the wait to the patience.
    _PyRole_AWAITS_WORK = 1 << 9,
    // Holds a cancellation while it settles...
    _PyRole_SETTLES = 1 << 10,
    // ...unless the innermost await is in this, for a lock or the like.
    _PyRole_AWAITS_TURN = 1 << 11,

    /* What it does with a manager */

    // Enters one on behalf of its caller.
    _PyRole_ENTERS_FOR_CALLER = 1 << 16,
    // Calls obj.__exit__, or cls.__exit__, with three arguments.
    _PyRole_CALLS_EXIT = 1 << 17,
    _PyRole_CALLS_EXIT_OF_TYPE = 1 << 18,
    // Raises nothing itself but "generator didn't yield".
    _PyRole_STARTS_GENERATOR = 1 << 19,
    // Throws the body's exception into self.gen.
    _PyRole_RESUMES_GENERATOR = 1 << 20,
};

// Return the roles that a complete frame has at its current instruction.
// These never fail, and leave a raised exception alone.
extern int _PyRoles_Of(_PyInterpreterFrame *frame);
// Can the frame's function hold anything, at any of its instructions?
extern int _PyRoles_MayHold(_PyInterpreterFrame *frame);
// Return the roles that a function or method has throughout.
extern int _PyRoles_OfCallable(PyObject *callable);

// Give roles to a function that is not listed.
extern int _PyRoles_Add(PyFunctionObject *function, int roles);

// Return the list, for the tests: (module, qualname, first, last) tuples.
extern PyObject *_PyRoles_List(void);

#endif /* !Py_INTERNAL_ROLES_H */
