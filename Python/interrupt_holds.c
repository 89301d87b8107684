/* Decide whether anything on a thread's stack holds an interrupt. */

#include "Python.h"
#include "pycore_interrupt.h"

_PyFrameHolds
_PyInterrupt_HoldsOf(PyInterpreterState *interp, _PyInterpreterFrame *frame,
                     int position)
{
    int roles = _PyRoles_Of(frame);
    int in_setup = (position & _PyRegions_SETUP) != 0;
    int regions = _PyRegions_DEPTH(position) - in_setup;
    _PyFrameHolds holds = {.depth = regions + !!(roles & _PyRole_HOLDS)};
    _PyInterrupt_AddBlocks(interp, frame, regions, &holds);

    // A setup is inside all of the frame's blocks; a role is outside them.
    holds.in_setup = in_setup;
    if (!holds.shadows) {
        holds.in_setup |= !!(roles & _PyRole_HOLDS_UNTIL_WAIT);
        holds.shadows = !!(roles & _PyRole_LETS_THROUGH);
    }
    return holds;
}

// Judge one frame.  Return 1 if the frames outside it do not count.
static int
judge_frame(PyThreadState *tstate, _PyInterpreterFrame *frame, int position,
            _PyInterruptVerdict *verdict)
{
    _PyFrameHolds holds =
        _PyInterrupt_HoldsOf(tstate->interp, frame, position);
    int by_cleanup = holds.depth > holds.floor;
    if (by_cleanup || holds.in_setup) {
        verdict->held = 1;
        verdict->by_cleanup |= by_cleanup;
        verdict->holder = frame;
        // No edge is passed when a generator yields or a function returns.
        verdict->will_poll |= (
            frame->owner == FRAME_OWNED_BY_THREAD
            && _PyRoles_Of(frame) == 0);
    }
    return holds.shadows;
}

_PyInterruptVerdict
_PyInterrupt_Judge(PyThreadState *tstate, int position, int thorough)
{
    _PyInterruptVerdict verdict = {0};
    for (_PyInterpreterFrame *frame = tstate->current_frame; ;
         frame = frame->previous, position = -1)
    {
        int scopes = _PyCleanup_ScopesOn(tstate, frame);
        if (scopes & _PyCleanup_IN_FINALIZER) {
            verdict.held = verdict.by_cleanup = 1;
        }
        if (frame == NULL) {
            break;
        }
        if (_PyFrame_IsIncomplete(frame)) {
            continue;
        }
        if (position < 0) {
            position = _PyCleanup_FramePosition(frame);
            _PyInterruptGap gap = _PyInterrupt_FindGap(
                frame, scopes & _PyCleanup_BETWEEN_INSTRUCTIONS);
            verdict.held |= gap != _PyInterrupt_NO_GAP;
            verdict.will_poll |= gap == _PyInterrupt_GAP;
        }
        if (judge_frame(tstate, frame, position, &verdict)
            || (thorough ? verdict.by_cleanup : verdict.will_poll))
        {
            break;
        }
    }
    return verdict;
}
