/* Waiting for a child, and killing one, while the process is terminating. */

#include "Python.h"
#include "pycore_graceful.h"
#include "pycore_interrupt.h"

#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <time.h>

extern char **environ;


/* os.kill()

   Many libraries answer any exception by killing their workers, as loky does.
   On stock SIGTERM never gets that far, and the workers finish what they are
   doing.  So a child gets SIGTERM, and the patience, first. */

// Return 1 if it is a child that is running, 0 if one that has ended, or -1.
static int
is_running(pid_t pid)
{
    siginfo_t info = {0};
    return (waitid(P_PID, pid, &info, WEXITED | WNOHANG | WNOWAIT) < 0
            ? -1 : info.si_pid == 0);
}

int
_PyGraceful_Kill(pid_t pid, int signum)
{
    if (signum != SIGKILL || _PyGraceful_Signal() == 0 || pid <= 0
        || is_running(pid) != 1 || kill(pid, SIGTERM) < 0)
    {
        return kill(pid, signum);
    }
    PyTime_t end = _PyInterrupt_After(
        _PyInterrupt_Now(), _PyHold_Patience(_PyInterpreterState_GET()));
    int running;
    Py_BEGIN_ALLOW_THREADS
    while ((running = is_running(pid)) == 1 && _PyInterrupt_Now() < end
           && isinf(_PyGraceful_TimeToWait(0)))
    {
        (void)nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
    }
    Py_END_ALLOW_THREADS
    return running == 1 ? kill(pid, SIGKILL) : 0;
}


/* os.system()

   The C library's system() waits again after EINTR, so SIGTERM would not be
   answered until the command had ended.  This does what POSIX says that
   system() does, but polls. */

// These are ignored for as long as any thread is waiting for a command.
static const int ignored[] = {SIGINT, SIGQUIT};
static struct sigaction saved[Py_ARRAY_LENGTH(ignored)];
static int waiting;
static PyMutex mutex;

// Add to `defaults` those that the command is not to ignore.
static void
count_waiting(int change, sigset_t *defaults)
{
    PyMutex_Lock(&mutex);
    waiting += change;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(ignored); i++) {
        const struct sigaction ignore = {.sa_handler = SIG_IGN};
        if (change > 0 && waiting == 1) {
            (void)sigaction(ignored[i], &ignore, &saved[i]);
        }
        else if (waiting == 0) {
            (void)sigaction(ignored[i], &saved[i], NULL);
        }
        if (saved[i].sa_handler != SIG_IGN) {
            sigaddset(defaults, ignored[i]);
        }
    }
    PyMutex_Unlock(&mutex);
}

// Other signals' handlers wait for the command, as they do on stock.
static int
wait_for(pid_t child)
{
    int status = 0;
    pid_t result;
    int error;
    do {
        Py_BEGIN_ALLOW_THREADS
        result = waitpid(child, &status, 0);
        error = errno;
        Py_END_ALLOW_THREADS
    } while (result < 0 && error == EINTR
             && (_PyGraceful_Signal() == 0
                 || _PyInterrupt_Poll(_PyThreadState_GET()) == 0));
    return result < 0 ? -1 : status;
}

long
_PyGraceful_System(const char *command)
{
    sigset_t defaults, children, mask;
    sigemptyset(&defaults);
    sigemptyset(&children);
    sigaddset(&children, SIGCHLD);
    count_waiting(1, &defaults);
    (void)pthread_sigmask(SIG_BLOCK, &children, &mask);

    posix_spawnattr_t attributes;
    (void)posix_spawnattr_init(&attributes);
    (void)posix_spawnattr_setsigmask(&attributes, &mask);
    (void)posix_spawnattr_setsigdefault(&attributes, &defaults);
    (void)posix_spawnattr_setflags(
        &attributes, POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK);
    const char *arguments[] = {"sh", "-c", command, NULL};
    pid_t child;
    int error = posix_spawn(&child, "/bin/sh", NULL, &attributes,
                            (char *const *)arguments, environ);
    (void)posix_spawnattr_destroy(&attributes);
    // A shell that cannot be started counts as having exited with 127.
    int status = error != 0 ? 127 << 8 : wait_for(child);

    count_waiting(-1, &defaults);
    (void)pthread_sigmask(SIG_SETMASK, &mask, NULL);
    (void)_PyInterrupt_Fence(_PyFence_STATUS);
    return status;
}
