/* Wake a thread that holds an interrupt from the system call it is blocked in.

   Each hold gets a POSIX timer of its own, so alarm() and setitimer() are left
   to the program.  It sends the thread a signal that the program does not use,
   and whose handler does next to nothing.  The system call fails with EINTR,
   and the check for signals that follows polls for the interrupt.

   That would also break a call in cleanup: a write comes up short, and a C
   library's sleep ends early.  So the timer is set only to a time at which
   the interrupt is to be delivered; see _PyInterrupt_BeforeBlocking(). */

#include "Python.h"
#include "pycore_interrupt.h"

#include <unistd.h>

// An event loop that is written in C waits again after EINTR, and checks for
// signals only when its wakeup descriptor is written to.  No signal is 0.  With
// no loop running the descriptor is the program's, and must hear nothing.
void
_PyInterrupt_WakeLoop(void)
{
    _PyThreadStateImpl *main = (_PyThreadStateImpl *)_PyRuntime.main_tstate;
    PyObject *loop = _Py_atomic_load_ptr_relaxed(&main->asyncio_running_loop);
    int fd = _PyRuntime.signals.wakeup.fd;
    int saved_errno = errno;
    if (fd >= 0 && loop != NULL && !Py_IsNone(loop) && write(fd, "", 1) < 0) {
        // It is full, and so the loop is woken anyway.
    }
    errno = saved_errno;
}

// Before 2.34, glibc has these functions in a library that we do not link.
#if defined(__linux__) \
    && (!defined(__GLIBC__) || __GLIBC__ > 2 || __GLIBC_MINOR__ >= 34)

#include <signal.h>
#include <sys/syscall.h>
#include <time.h>

#ifndef sigev_notify_thread_id
#  define sigev_notify_thread_id _sigev_un._tid
#endif

// A signal that arrives just before a system call does not interrupt it.
#define REPEAT_NS (10 * 1000 * 1000)

// How often the main thread's timer has gone off since it was set.
static int ticks;

static void
wake(int Py_UNUSED(signum), siginfo_t *info, void *Py_UNUSED(context))
{
    if (info->si_code == SI_TIMER && info->si_value.sival_int
        && _Py_atomic_add_int(&ticks, 1) > 0)
    {
        _PyInterrupt_WakeLoop();
    }
}

static int
claim_signal(int signum, const sigset_t *blocked)
{
    struct sigaction action;
    if (sigismember(blocked, signum) || sigaction(signum, NULL, &action) < 0) {
        return 0;
    }
    if (action.sa_handler == SIG_DFL) {
        action.sa_sigaction = wake;
        action.sa_flags = SA_ONSTACK | SA_SIGINFO;  // Not SA_RESTART.
        sigemptyset(&action.sa_mask);
        return sigaction(signum, &action, NULL) == 0;
    }
    return action.sa_sigaction == wake;
}

// SIGURG is ignored by default, so our handler can stay installed unnoticed.
static int
choose_signal(void)
{
    sigset_t blocked;
    if (pthread_sigmask(SIG_BLOCK, NULL, &blocked) != 0) {
        return 0;
    }
    if (claim_signal(SIGURG, &blocked)) {
        return SIGURG;
    }
    for (int signum = SIGRTMAX; signum >= SIGRTMIN; signum--) {
        if (claim_signal(signum, &blocked)) {
            return signum;
        }
    }
    return 0;
}

int
_PyInterrupt_SetTimer(_PyCleanupThreadState *thread, PyTime_t when)
{
    int saved_errno = errno;
    // The program may have blocked or taken the signal that we had.
    int signum = when == PyTime_MAX ? 0 : choose_signal();
    if (signum != thread->timer_signal) {
        _PyInterrupt_RemoveTimer(thread);
        struct sigevent event = {
            .sigev_notify = SIGEV_THREAD_ID,
            .sigev_signo = signum,
            .sigev_value.sival_int = _Py_IsMainThread(),
        };
        event.sigev_notify_thread_id = (pid_t)PyThread_get_thread_native_id();
        if (signum != 0
            && timer_create(CLOCK_MONOTONIC, &event, &thread->timer) == 0)
        {
            thread->timer_signal = signum;
        }
    }
    if (thread->timer_signal != 0) {
        if (_Py_IsMainThread()) {
            _Py_atomic_store_int(&ticks, 0);
        }
        struct itimerspec setting = {
            .it_value = {when / 1000000000, when % 1000000000},
            .it_interval = {0, REPEAT_NS},
        };
        (void)timer_settime(thread->timer, TIMER_ABSTIME, &setting, NULL);
    }
    errno = saved_errno;
    return thread->timer_signal != 0 || when == PyTime_MAX;
}

void
_PyInterrupt_RemoveTimer(_PyCleanupThreadState *thread)
{
    if (thread->timer_signal != 0) {
        int saved_errno = errno;
        (void)timer_delete(thread->timer);
        thread->timer_signal = 0;
        errno = saved_errno;
    }
}

void
_PyInterrupt_Wake(const PyThreadState *tstate)
{
    int signum = choose_signal();
    if (signum != 0) {
        (void)syscall(SYS_tgkill, getpid(), tstate->native_thread_id, signum);
    }
}

#else

void
_PyInterrupt_Wake(const PyThreadState *Py_UNUSED(tstate))
{
}

int
_PyInterrupt_SetTimer(_PyCleanupThreadState *Py_UNUSED(thread), PyTime_t when)
{
    return when == PyTime_MAX;
}

void
_PyInterrupt_RemoveTimer(_PyCleanupThreadState *Py_UNUSED(thread))
{
}

#endif
