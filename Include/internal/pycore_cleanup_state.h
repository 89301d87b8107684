#ifndef Py_INTERNAL_CLEANUP_STATE_H
#define Py_INTERNAL_CLEANUP_STATE_H

#ifndef Py_BUILD_CORE
#  error "this header requires Py_BUILD_CORE define"
#endif

/* All the state that Epilogue adds to an interpreter and to a thread.

   Prebuilt extensions have the layouts of CPython's structs compiled in, so
   no field may move.  The interpreter's state is therefore the last member of
   PyInterpreterState.  _PyThreadStateImpl is embedded in that struct and
   cannot grow at all: a thread's state is allocated right after it. */

typedef struct {
    struct _PyInterpreterFrame *frame;  // Compared, never dereferenced.
    int kind;
} _PyCleanupScope;

typedef struct {
    PyObject *hook;             // sys.setcleanuphook()

    // What C code is doing on top of which frame; see pycore_cleanup.h.
    _PyCleanupScope *scopes;
    int scopes_used;
    int scopes_allocated;

    // The held interrupt; see Python/interrupt.c.
    PyObject *held;
    PyTime_t deadline;          // When it gets through regardless.
    PyTime_t notice_time;       // When to tell the terminal, or PyTime_MAX.
    unsigned int forced;        // Counts the interrupts that got through.
    PyFrameObject *holder;      // A frame that is known to hold it...
    uint64_t holder_context;    // ...while tstate->context_ver is this.
    PyObject *trapped;          // See Python/interrupt_trap.c.
    int has_timer;              // See Python/interrupt_timer.c.
    void *timer;
} _PyCleanupThreadState;

// How "with" runs on the type that has this version tag.  The references are
// borrowed from the type, as in the method cache.
typedef struct {
    unsigned int version;
    int is_leave;
    PyObject *enter;
    PyObject *exit;
} _PyWithCacheEntry;

#define _PyWith_CACHE_SIZE 128
#define _PyWith_POOL_SIZE 16

typedef struct {
    // The number of hooks set, interrupts held and skips under way.  While it
    // is zero, the eval loop has nothing to do at the edge of a region.
    int watchers;

    int pool_used;
    PyObject *pool[_PyWith_POOL_SIZE];      // Spare bound exits.
    PyTypeObject *bound_exit_type;
    PyTypeObject *trampoline_type;
    PyTypeObject *skip_exit_type;
    PyTypeObject *skipped_type;
    PyObject *skipped;                      // StatementSkipped
    PyObject *three_nones;
    PyObject *leave_names[2];               // "__leave__", "__aleave__"
    int trampolines_escaped;    // One is in a type that outlives us.
    PyObject *hidden_of_builtins;           // See Objects/trampolinepair.c.
    void *contextlib;                       // Modules/_contextlibmodule.c's.

    int safe_interrupts;
    double grace;
    PyObject *blocks;           // See Python/interrupt_blocks.c.
    int interruptible_generators;

    _PyCleanupThreadState initial_thread;
    _PyWithCacheEntry with_cache[2][_PyWith_CACHE_SIZE];
} _PyCleanupInterpState;

#endif /* !Py_INTERNAL_CLEANUP_STATE_H */
