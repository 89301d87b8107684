/* What has to be remembered about a frame: its blocks, stamps and bookmarks.

   A frame has no room for them, so they are in a *note*, in a table that is
   keyed by the frame object.  A frame without an object therefore has no note,
   and costs nothing when it ends.

   A frame's regions and handlers nest, so each is known by its level.  The
   note says when each level was first stamped.  While any is, the frame counts
   as a watcher, and so hears of the edge at which it leaves that level. */

#include "Python.h"
#include "pycore_hashtable.h"
#include "pycore_lock.h"        // PyMutex_LockFlags()
#include "pycore_regions.h"
#include "pycore_roles.h"
#include "pycore_stacks.h"

// In a long chain of coroutines, one in so many remembers that all those that
// await it are stamped.  That keeps a stamp at every depth linear in all.
#define STRIDE 16

// A block is on the list of its frame and on that of its manager, newest
// first.
enum { OF_FRAME, OF_MANAGER };

typedef struct _PyBlock {
    struct {
        _PyBlockList *list;     // NULL once that owner is gone.
        struct _PyBlock *newer;
        struct _PyBlock *older;
    } links[2];
    uint64_t began;
    int floor;
} block;

typedef struct {
    _PyBlockList blocks;
    uint64_t stamp;
    int callers_stamped;
    int levels;
    uint64_t *level_stamps;
    int bookmarks[_PyBookmark_KINDS];   // Each is one more than its index.
} note;

#ifdef Py_GIL_DISABLED
#  define LOCK(interp) \
    PyMutex_LockFlags(&(interp)->cleanup.notes_mutex, _Py_LOCK_DONT_DETACH)
#  define UNLOCK(interp) PyMutex_Unlock(&(interp)->cleanup.notes_mutex)
#else
#  define LOCK(interp) (void)(interp)
#  define UNLOCK(interp) (void)(interp)
#endif

static note *
find_note(PyInterpreterState *interp, const PyFrameObject *frame)
{
    _Py_hashtable_t *notes = interp->cleanup.notes;
    return frame && notes ? _Py_hashtable_get(notes, frame) : NULL;
}

// Return NULL if there is no memory.
static note *
make_note(PyInterpreterState *interp, const PyFrameObject *frame)
{
    note *found = find_note(interp, frame);
    if (found != NULL || frame == NULL || interp->cleanup.notes == NULL) {
        return found;
    }
    found = PyMem_RawCalloc(1, sizeof(note));
    if (found != NULL
        && _Py_hashtable_set(interp->cleanup.notes, frame, found) < 0)
    {
        PyMem_RawFree(found);
        return NULL;
    }
    return found;
}


/* Blocks */

static void
link_block(block *b, int side, _PyBlockList *list)
{
    b->links[side].list = list;
    b->links[side].older = *list;
    if (*list != NULL) {
        (*list)->links[side].newer = b;
    }
    *list = b;
}

// Take a block off one of its lists, and free it if that was its last.
static void
unlink_block(block *b, int side)
{
    block *newer = b->links[side].newer;
    block *older = b->links[side].older;
    *(newer ? &newer->links[side].older : b->links[side].list) = older;
    if (older != NULL) {
        older->links[side].newer = newer;
    }
    b->links[side].list = NULL;
    if (b->links[!side].list == NULL) {
        PyMem_RawFree(b);
    }
}

static void
unlink_all(const _PyBlockList *list, int side)
{
    for (block *b = *list, *older; b != NULL; b = older) {
        older = b->links[side].older;
        unlink_block(b, side);
    }
}

int
_PyStacks_OpenBlock(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                    _PyBlockList *list, int floor)
{
    const PyFrameObject *object = _PyFrame_GetFrameObject(frame);
    if (object == NULL) {
        return -1;
    }
    LOCK(interp);
    note *n = make_note(interp, object);
    block *b = n == NULL ? NULL : PyMem_RawCalloc(1, sizeof(block));
    if (b != NULL) {
        b->began = _PyStacks_Tick(interp);
        b->floor = floor;
        link_block(b, OF_FRAME, &n->blocks);
        link_block(b, OF_MANAGER, list);
    }
    UNLOCK(interp);
    if (b == NULL && interp->cleanup.notes != NULL) {
        PyErr_NoMemory();
        return -1;
    }
    return 0;
}

static block *
block_on_stack(PyThreadState *tstate, const _PyBlockList *list)
{
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyFrame_GetFirstComplete(frame->previous))
    {
        const note *n = find_note(tstate->interp, frame->frame_obj);
        for (block *b = n ? n->blocks : NULL; b != NULL;
             b = b->links[OF_FRAME].older)
        {
            if (b->links[OF_MANAGER].list == list) {
                return b;
            }
        }
    }
    return NULL;
}

void
_PyStacks_CloseBlock(PyThreadState *tstate, _PyBlockList *list)
{
    LOCK(tstate->interp);
    block *b = *list;
    if (b != NULL && b->links[OF_MANAGER].older != NULL) {
        block *nearest = block_on_stack(tstate, list);
        b = nearest != NULL ? nearest : b;
    }
    if (b != NULL) {
        assert(b->links[OF_MANAGER].list == list);
        if (b->links[OF_FRAME].list != NULL) {
            unlink_block(b, OF_FRAME);
        }
        unlink_block(b, OF_MANAGER);    // NOLINT(*.Malloc)
    }
    UNLOCK(tstate->interp);
}

void
_PyStacks_DisownBlocks(PyInterpreterState *interp, _PyBlockList *list)
{
    LOCK(interp);
    unlink_all(list, OF_MANAGER);
    UNLOCK(interp);
}


/* Stamps */

static void
set_levels(PyInterpreterState *interp, note *n, int levels)
{
    _PyCleanup_AddWatchers(interp, (levels > 0) - (n->levels > 0));
    n->levels = levels;
}

// If memory runs out, the frame's holds merely look younger than they are.
static void
stamp_frame(PyInterpreterState *interp, _PyInterpreterFrame *frame,
            uint64_t now, int callers_stamped)
{
    PyCodeObject *code = _PyFrame_GetCode(frame);
    int levels = 0;
    if (PyBytes_GET_SIZE(code->co_exceptiontable) > 0) {
        levels = _PyRegions_DEPTH(
            _PyRegions_PositionAt(code, _PyInterpreterFrame_LASTI(frame)));
    }
    if (levels == 0 && !callers_stamped && !_PyRoles_MayHold(frame)
        && !_PyStacks_IsClosing(frame))
    {
        return;
    }
    PyObject *raised = PyErr_GetRaisedException();
    const PyFrameObject *object = _PyFrame_GetFrameObject(frame);
    PyErr_SetRaisedException(raised);
    LOCK(interp);
    note *n = make_note(interp, object);
    if (n != NULL) {
        n->stamp = n->stamp ? n->stamp : now;
        n->callers_stamped |= callers_stamped;
    }
    if (n != NULL && levels > n->levels) {
        uint64_t *stamps = PyMem_RawRealloc(n->level_stamps,
                                            levels * sizeof(*stamps));
        if (stamps != NULL) {
            for (int i = n->levels; i < levels; i++) {
                stamps[i] = now;
            }
            n->level_stamps = stamps;
            set_levels(interp, n, levels);
        }
    }
    UNLOCK(interp);
}

static int
are_callers_stamped(PyInterpreterState *interp, _PyInterpreterFrame *frame)
{
    if (frame->frame_obj == NULL) {
        return 0;
    }
    LOCK(interp);
    const note *n = find_note(interp, frame->frame_obj);
    int result = n != NULL && n->callers_stamped;
    UNLOCK(interp);
    return result;
}

uint64_t
_PyStacks_Stamp(PyThreadState *tstate)
{
    uint64_t now = _PyStacks_Tick(tstate->interp);
    for (_PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
         frame != NULL; frame = _PyFrame_GetFirstComplete(frame->previous))
    {
        stamp_frame(tstate->interp, frame, now, 0);
    }
    return now;
}

uint64_t
_PyStacks_StampCoroutines(PyThreadState *tstate)
{
    uint64_t now = 0;
    int count = 0;
    for (_PyInterpreterFrame *frame = tstate->current_frame; frame != NULL;
         frame = frame->previous)
    {
        if (frame->owner != FRAME_OWNED_BY_GENERATOR) {
            continue;
        }
        now = now ? now : _PyStacks_Tick(tstate->interp);
        int is_last = are_callers_stamped(tstate->interp, frame);
        // Unlike a generator, a coroutine has the same callers all its life.
        stamp_frame(tstate->interp, frame, now,
                    _PyFrame_GetCode(frame)->co_flags & CO_COROUTINE
                    && ++count % STRIDE == 0);
        if (is_last) {
            break;
        }
    }
    return now;
}

void
_PyStacks_Unstamp(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                  int position)
{
    LOCK(interp);
    note *n = find_note(interp, frame->frame_obj);
    if (n != NULL && n->levels > _PyRegions_DEPTH(position)) {
        set_levels(interp, n, _PyRegions_DEPTH(position));
    }
    UNLOCK(interp);
}


/* Bookmarks */

static void
set_bookmark(PyInterpreterState *interp, note *n, int kind, int index)
{
    if (kind == _PyBookmark_LOOP) {
        _Py_atomic_add_int(&interp->cleanup.loop_bookmarks,
                           (index >= 0) - (n->bookmarks[kind] > 0));
    }
    n->bookmarks[kind] = index + 1;
}

void
_PyStacks_SetBookmark(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                      int kind, int index)
{
    if (index >= 0) {
        Py_XDECREF(_PyStacks_ObjectOf(frame));  // The frame keeps it.
        (void)_PyStacks_Tick(interp);           // See _PyStacks_Forget().
    }
    LOCK(interp);
    note *n = (index >= 0 ? make_note : find_note)(interp, frame->frame_obj);
    if (n != NULL) {
        set_bookmark(interp, n, kind, index);
    }
    UNLOCK(interp);
}

int
_PyStacks_Bookmark(PyInterpreterState *interp,
                   const _PyInterpreterFrame *frame, int kind)
{
    LOCK(interp);
    const note *n = find_note(interp, frame->frame_obj);
    int index = n == NULL ? -1 : n->bookmarks[kind] - 1;
    UNLOCK(interp);
    return index;
}


/* Reading and forgetting */

_PyFrameNote
_PyStacks_ReadNote(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                   uint64_t since)
{
    _PyFrameNote result = {0};
    LOCK(interp);
    const note *n = find_note(interp, frame->frame_obj);
    if (n != NULL) {
        result.is_old = n->stamp != 0 && n->stamp <= since;
        while (result.old_levels < n->levels
               && n->level_stamps[result.old_levels] <= since)
        {
            result.old_levels++;
        }
    }
    if (n != NULL && n->blocks != NULL) {
        result.shadows = n->blocks->floor >= 0;
        result.floor = Py_MAX(n->blocks->floor, 0);
        result.is_blocked = !result.shadows && n->blocks->began > since;
    }
    UNLOCK(interp);
    return result;
}

int
_PyStacks_CountBlocks(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                      _PyFrameNote *result)
{
    int count = 0;
    LOCK(interp);
    const note *n = find_note(interp, frame->frame_obj);
    const block *b = n ? n->blocks : NULL;
    for (; b != NULL && b->floor < 0; b = b->links[OF_FRAME].older) {
        count++;
    }
    *result = (_PyFrameNote){.shadows = b != NULL, .floor = b ? b->floor : 0};
    UNLOCK(interp);
    return count;
}

static int
free_note(_Py_hashtable_t *Py_UNUSED(table), const void *Py_UNUSED(frame),
          const void *value, void *interp)
{
    note *n = (note *)value;
    unlink_all(&n->blocks, OF_FRAME);
    set_levels(interp, n, 0);
    set_bookmark(interp, n, _PyBookmark_LOOP, -1);
    PyMem_RawFree(n->level_stamps);
    PyMem_RawFree(n);
    return 0;
}

void
_PyStacks_Forget(PyInterpreterState *interp, PyFrameObject *frame)
{
    _Py_hashtable_t *notes = interp->cleanup.notes;
    if (notes == NULL || _Py_atomic_load_uint64_relaxed(
            &interp->cleanup.clock) == 0)
    {
        return;
    }
    LOCK(interp);
    const note *n = find_note(interp, frame);
    if (n != NULL) {
        (void)free_note(notes, frame, _Py_hashtable_steal(notes, frame),
                        interp);
    }
    UNLOCK(interp);
}

int
_PyStacks_InitNotes(PyInterpreterState *interp)
{
    _Py_hashtable_allocator_t allocator = {PyMem_RawMalloc, PyMem_RawFree};
    interp->cleanup.notes = _Py_hashtable_new_full(
        _Py_hashtable_hash_ptr, _Py_hashtable_compare_direct, NULL, NULL,
        &allocator);
    return interp->cleanup.notes == NULL ? -1 : 0;
}

void
_PyStacks_ClearNotes(PyInterpreterState *interp)
{
    _Py_hashtable_t *notes = interp->cleanup.notes;
    if (notes != NULL) {
        interp->cleanup.notes = NULL;
        (void)_Py_hashtable_foreach(notes, free_note, interp);
        _Py_hashtable_destroy(notes);
    }
}
