/* Waiting for the lock on a file; see pycore_interrupt_files.h.

   Only trying tells whether a lock is free.  If the try takes it, the real
   call that follows finds that it has the lock already, and returns at
   once. */

#include "Python.h"
#include "pycore_interrupt.h"
#include "pycore_interrupt_files.h"

#include <fcntl.h>
#ifdef HAVE_SYS_FILE_H
#  include <sys/file.h>         // flock()
#endif
#ifdef HAVE_UNISTD_H
#  include <unistd.h>           // lockf()
#endif

static int
is_holding(void)
{
    return _PyCleanup_Thread(_PyThreadState_GET())->held.exception != NULL;
}

static int
poll_if_refused(int result)
{
    if (result < 0 && (errno == EAGAIN || errno == EACCES)) {
        return _PyInterrupt_PollBeforeWait();
    }
    return 0;
}

#ifdef HAVE_FLOCK
int
_PyInterrupt_PollBeforeFlock(int fd, int operation)
{
    if (operation & LOCK_NB || !is_holding()) {
        return 0;
    }
    return poll_if_refused(flock(fd, operation | LOCK_NB));
}
#endif

#ifdef F_SETLK
int
_PyInterrupt_PollBeforeFcntl(int fd, struct flock *lock)
{
    if (!is_holding()) {
        return 0;
    }
    return poll_if_refused(fcntl(fd, F_SETLK, lock));
}
#endif

#ifdef HAVE_LOCKF
int
_PyInterrupt_PollBeforeLockf(int fd, int command, long long length)
{
    if (command != F_LOCK || !is_holding()) {
        return 0;
    }
    return poll_if_refused(lockf(fd, F_TLOCK, length));
}
#endif
