/* What C code is doing on top of which frame; see pycore_stacks.h. */

#include "Python.h"
#include "pycore_stacks.h"

int
_PyStacks_EnterScope(PyThreadState *tstate, int kind)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    if (tstate->_status.cleared) {
        return 0;   // Nothing would free the array again.
    }
    if (thread->scopes_used == thread->scopes_allocated) {
        int size = thread->scopes_allocated * 2 + 4;
        _PyScope *scopes = PyMem_RawRealloc(thread->scopes,
                                            size * sizeof(*scopes));
        if (scopes == NULL) {
            return 0;
        }
        thread->scopes = scopes;
        thread->scopes_allocated = size;
    }
    thread->scopes[thread->scopes_used++] = (_PyScope){
        tstate->current_frame, kind, _PyStacks_Tick(tstate->interp)};
    return 1;
}

// The scopes are in the order in which they began.
static int
find_scope(const _PyCleanupThreadState *thread,
           const _PyInterpreterFrame *frame, int kind)
{
    int i = thread->scopes_used - 1;
    while (i >= 0 && (thread->scopes[i].frame != frame
                      || thread->scopes[i].kind != kind))
    {
        i--;
    }
    return i;
}

void
_PyStacks_ExitScope(PyThreadState *tstate, int kind)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    int i = find_scope(thread, tstate->current_frame, kind);
    if (i >= 0) {
        memmove(&thread->scopes[i], &thread->scopes[i + 1],
                (--thread->scopes_used - i) * sizeof(_PyScope));
    }
}

uint64_t
_PyStacks_ScopeOn(PyThreadState *tstate, const _PyInterpreterFrame *frame,
                  int kind)
{
    const _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    int i = find_scope(thread, frame, kind);
    return i < 0 ? 0 : thread->scopes[i].began;
}

int
_PyStacks_IsScopeOpen(PyThreadState *tstate, uint64_t began)
{
    const _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    int i = 0;
    while (i < thread->scopes_used && thread->scopes[i].began < began) {
        i++;
    }
    return i < thread->scopes_used && thread->scopes[i].began == began;
}

void
_PyStacks_ClearScopes(PyThreadState *tstate)
{
    _PyCleanupThreadState *thread = _PyCleanup_Thread(tstate);
    PyMem_RawFree(thread->scopes);
    thread->scopes = NULL;
    thread->scopes_used = thread->scopes_allocated = 0;
}
