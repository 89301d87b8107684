/* Streams and files, while the process is terminating.

   On stock the process would be gone already.  So what is half written must
   not now be made to look whole, and a reader that has died or stopped reading
   must neither cut the cleanup short nor keep the process alive. */

#include "Python.h"
#include "pycore_graceful.h"
#include "pycore_hold_rule.h"
#include "pycore_pylifecycle.h" // _Py_IsInterpreterFinalizing()
#include "pycore_regions.h"
#include "pycore_roles.h"

#include <fcntl.h>
#include <limits.h>             // PIPE_BUF
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

// Once one wait has been in vain, the others are only this long.
#define GLANCE 0.01

static pid_t unwound;   // A child that is forked later starts afresh.
static pid_t stuck;

void
_PyGraceful_SetUnwound(void)
{
    _Py_atomic_store_int(&unwound, getpid());
}

static int
has_unwound(PyThreadState *tstate)
{
    return (_Py_atomic_load_int(&unwound) == getpid()
            || tstate->interp->finalizing || tstate->current_frame == NULL);
}

static double
seconds_to_wait(PyThreadState *tstate)
{
    return (_Py_atomic_load_int(&stuck) == getpid() ? GLANCE
            : Py_MIN(_PyHold_Patience(tstate->interp), 1e3));
}

int
_PyGraceful_IsAbandoning(void)
{
    if (_PyGraceful_Signal() == 0) {
        return 0;
    }
    PyThreadState *tstate = _PyThreadState_GET();
    _PyInterpreterFrame *frame = _PyThreadState_GetFrame(tstate);
    while (frame != NULL && _PyRoles_Of(frame) & _PyRole_CLOSES) {
        frame = _PyStacks_Caller(frame);
    }
    if (frame != NULL) {
        return _PyRegions_IsExitWithError(_PyFrame_GetCode(frame),
                                          _PyInterpreterFrame_LASTI(frame));
    }
    // With no frame, it is a finalizer unless it is a callback of atexit's.
    return (!tstate->interp->finalizing
            || _Py_IsInterpreterFinalizing(tstate->interp));
}

static int
is_standard(int fd)
{
    return fd == STDOUT_FILENO || fd == STDERR_FILENO;
}

// Can a write block, and be split without harm?
static int
is_stream(int fd)
{
    struct stat status;
    return (fstat(fd, &status) == 0 && !(fcntl(fd, F_GETFL) & O_NONBLOCK)
            && (S_ISFIFO(status.st_mode) || isatty(fd)
                || (S_ISSOCK(status.st_mode) && is_standard(fd))));
}

Py_ssize_t
_PyGraceful_Write(int fd, const char *data, size_t size)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (_PyGraceful_Signal() == 0
        || !((is_standard(fd) && has_unwound(tstate))
             || _PyGraceful_IsAbandoning())
        || !is_stream(fd))
    {
        return -1;
    }
    int timeout = (int)(seconds_to_wait(tstate) * 1000);
    size_t done = 0;
    Py_BEGIN_ALLOW_THREADS
    while (done < size) {
        struct pollfd stream = {.fd = fd, .events = POLLOUT};
        Py_ssize_t count = poll(&stream, 1, timeout);
        if (count == 0) {
            _Py_atomic_store_int(&stuck, getpid());
        }
        else if (count > 0) {
            count = write(fd, data + done, Py_MIN(size - done, PIPE_BUF));
        }
        if (count == 0 || (count < 0 && errno != EINTR)) {
            break;
        }
        done += Py_MAX(count, 0);
    }
    Py_END_ALLOW_THREADS
    return (Py_ssize_t)size;
}

// The terminal has hung up, or the signal has ended the rest of the pipeline.
int
_PyGraceful_ForgivesWrite(int fd, int error)
{
    struct stat status;
    return (_PyGraceful_Signal() != 0
            && ((error == EPIPE && is_standard(fd))
                || (error == EIO && fstat(fd, &status) == 0
                    && S_ISCHR(status.st_mode))));
}

int
_PyGraceful_LockStream(PyThread_type_lock lock)
{
    PyThreadState *tstate = _PyThreadState_GET();
    if (_PyGraceful_Signal() == 0 || !has_unwound(tstate)) {
        return -1;
    }
    // While finalizing, no other thread runs again.
    double seconds = (_Py_IsInterpreterFinalizing(tstate->interp)
                      ? 0 : seconds_to_wait(tstate));
    PyLockStatus status;
    Py_BEGIN_ALLOW_THREADS
    status = PyThread_acquire_lock_timed(lock, (PY_TIMEOUT_T)(seconds * 1e6),
                                         0);
    Py_END_ALLOW_THREADS
    if (status != PY_LOCK_ACQUIRED) {
        _Py_atomic_store_int(&stuck, getpid());
        (void)_PyGraceful_Raise();
    }
    return status == PY_LOCK_ACQUIRED;
}
