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

// See pycore_stacks.h.
typedef struct {
    struct _PyInterpreterFrame *frame;  // Compared, never dereferenced.
    int kind;
    uint64_t began;
} _PyScope;

// See pycore_edges.h.
struct _PyEdge;
typedef int (*_PyEdgeSubscriber)(PyThreadState *, const struct _PyEdge *);
#define _PyEdges_SUBSCRIBERS 4

// Where an interrupt comes from; see pycore_interrupt.h.
typedef struct {
    uint64_t born;      // What had begun by then holds nothing.
    double timer;       // See _PyHold_Seconds().
    int is_outside;     // The thread did not send it to itself.
    int is_soft;        // It may be a soft limit, with a kill close behind.
    int broke_call;     // It made a system call fail.
    int is_deferred;    // See _PyInterrupt_Withdraw().
} _PyInterruptSource;

typedef struct {
    PyObject *exception;        // NULL unless one is held.
    _PyInterruptSource source;
    int is_async;               // From PyThreadState_SetAsyncExc()...
    int is_withdrawn;           // ...which another thread may take back.
    int is_repeat;              // A Ctrl-C while an earlier one unwinds.
    PyTime_t arrival;
    PyTime_t patience_start;
    int has_overrun;            // It has been given a moment more to settle.
    PyTime_t settle_until;      // 0 once it has settled.
    int needs_notice;           // The terminal has yet to hear of the wait.
    PyTime_t wake_time;         // What the timer is set to.
    int is_locked_out;          // It is set for the wait for a lock.
    PyFrameObject *caller;      // It was rescued from C code that this...
    int caller_index;           // ...instruction of this frame runs.
    PyFrameObject *keeper;      // The coroutine that it stays with...
    const PyObject *loop;       // ...while this is the running loop, if any.
    PyTime_t shuns_until;       // Until when it shuns an event loop, or 0.

    // The last verdict, and what it rests on.
    PyTime_t review_time;
    int kinds;
    int is_parked;
    PyFrameObject *holder;
    uint64_t scope;
    uint64_t context;

    // The settler's; see Python/graceful_settle.c.
    PyFrameObject *floor;
    int floor_handler;
    struct _PyCandidate {
        PyFrameObject *frame;
        int has_looped;
        PyTime_t observed;
    } shallowest, deputy;
    PyTime_t last_step;
} _PyHeldInterrupt;

// What lets an interrupt wait for a quiet point; see pycore_graceful.h.
typedef struct {
    // Return 0 if the interrupt that has arrived should not settle.
    int (*begin)(PyThreadState *, _PyHeldInterrupt *);
    int (*is_quiet)(PyThreadState *, _PyHeldInterrupt *,
                    const struct _PyEdge *, PyTime_t now);
} _PySettler;

typedef struct {
    _PyScope *scopes;
    int scopes_used;
    int scopes_allocated;

    _PyEdgeSubscriber subscribers[_PyEdges_SUBSCRIBERS];
    PyObject *trapped;          // See Python/edges_trap.c.

    PyObject *hook;             // sys.setcleanuphook()
    PyObject *task_watcher;     // See Python/cancel_watch.c.
    PyFrameObject *task_holder;
    int task_has_trap;

    _PyHeldInterrupt held;
    unsigned int forced;        // Counts the interrupts that got through.
    int own_signal;             // One that it has sent to itself, or 0.
    int handled_signal;         // The one whose handler it is running, or 0.
    int is_echo;                // That is a Ctrl-C close behind another...
    PyTime_t last_press;        // ...which came at this time.
    PyTime_t postponed;         // Since when handlers have waited, or 0.
    int is_fenced;              // See Python/interrupt_fences.c.
    const PyObject *last_stop;  // Compared, never dereferenced.
    int summons;                // See _PyInterrupt_Summon().
    int is_told;                // It has been asked to terminate.
    int (*on_poll)(PyThreadState *);    // Called at each poll, if it is set.
    uint64_t forked;            // When fork() made this thread's process.
    _PyInterruptSource timers[3];   // Those of setitimer().
    int timer_signal;           // See Python/interrupt_timer.c.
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
    // The number of subscribers, stamped frames and skips under way.  While it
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
    PyObject *with_names[2];                // "__with__", "__awith__"
    PyTypeObject *entry_type;               // See pycore_with_generator.h.
    PyTypeObject *entry_step_type;
    PyTypeObject *adapter_type;
    PyObject *adapters[2][2];               // By is_async, then by is_exit.
    struct _Py_hashtable_t *open_managers;  // See Objects/withopenentries.c.
    PyMutex open_managers_mutex;
    PyObject *check_exit;                   // For -X warn_legacy_exit.
    int trampolines_escaped;    // One is in a type that outlives us.
    PyObject *hidden_of_builtins;           // See Objects/trampolinepair.c.
    void *contextlib;                       // Modules/_contextlibmodule.c's.

    int safe_interrupts;
    double grace;
    double patience;
    double default_grace;
    double settle;
    PyObject *role_rows;                    // See Python/roles.c.
    struct _PyRoleRow *roles;

    const _PySettler *settler;              // NULL unless in graceful mode.
    PyObject *terminated_type;              // signal.Terminated
    PyObject *graceful_module;              // Lib/_graceful.py
    int (*answer)(PyThreadState *, int summons);

    // See Python/stacks_notes.c.
    uint64_t clock;
    int loop_bookmarks;
    struct _Py_hashtable_t *notes;
    PyMutex notes_mutex;

    _PyCleanupThreadState initial_thread;
    _PyWithCacheEntry with_cache[2][_PyWith_CACHE_SIZE];
    // The same for __with__, which is in `enter`.
    _PyWithCacheEntry generator_cache[2][_PyWith_CACHE_SIZE];
} _PyCleanupInterpState;

#endif /* !Py_INTERNAL_CLEANUP_STATE_H */
