#ifndef Py_INTERNAL_INTERRUPT_FILES_H
#define Py_INTERNAL_INTERRUPT_FILES_H

/* Waiting for the lock on a file: Python/interrupt_files.c

   Each of these comes before the system call that it is named after.  If that
   is going to wait, it does what _PyInterrupt_PollBeforeWait() does.  This
   header is apart because the fcntl module is built with the limited API. */

struct flock;

PyAPI_FUNC(int) _PyInterrupt_PollBeforeFlock(int fd, int operation);
PyAPI_FUNC(int) _PyInterrupt_PollBeforeFcntl(int fd, struct flock *lock);
extern int _PyInterrupt_PollBeforeLockf(int fd, int command, long long length);

#endif /* !Py_INTERNAL_INTERRUPT_FILES_H */
