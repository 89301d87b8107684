/* Wake a thread that holds an interrupt from the system call it is blocked in.

   Each hold gets a POSIX timer of its own, so alarm() and setitimer() are left
   to the program.  It sends the thread a signal that the program does not use,
   and whose handler does nothing.  The system call fails with EINTR, and the
   check for signals that follows polls for the interrupt.

   Where a timer cannot be aimed at a thread there is none, and the grace
   period ends only once the thread runs again. */

#include "Python.h"
#include "pycore_interrupt.h"

// Before 2.34, glibc has these functions in a library that we do not link.
#if defined(__linux__) \
    && (!defined(__GLIBC__) || __GLIBC__ > 2 || __GLIBC_MINOR__ >= 34)

#include <signal.h>
#include <time.h>

#ifndef sigev_notify_thread_id
#  define sigev_notify_thread_id _sigev_un._tid
#endif

// A signal that arrives just before a system call does not interrupt it.
#define REPEAT_NS (50 * 1000 * 1000)

static void
do_nothing(int Py_UNUSED(signum))
{
}

static int
claim_signal(int signum, const sigset_t *blocked)
{
    struct sigaction action;
    if (sigismember(blocked, signum) || sigaction(signum, NULL, &action) < 0) {
        return 0;
    }
    if (action.sa_handler == SIG_DFL) {
        action.sa_handler = do_nothing;
        action.sa_flags = SA_ONSTACK;   // Not SA_RESTART.
        sigemptyset(&action.sa_mask);
        return sigaction(signum, &action, NULL) == 0;
    }
    return action.sa_handler == do_nothing;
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

void
_PyInterrupt_SetTimer(_PyCleanupThreadState *thread, PyTime_t when, int insist)
{
    int saved_errno = errno;
    if (!thread->has_timer) {
        struct sigevent event = {
            .sigev_notify = SIGEV_THREAD_ID,
            .sigev_signo = choose_signal(),
        };
        event.sigev_notify_thread_id = (pid_t)PyThread_get_thread_native_id();
        thread->has_timer = (
            event.sigev_signo != 0
            && timer_create(CLOCK_MONOTONIC, &event, &thread->timer) == 0);
    }
    if (thread->has_timer) {
        struct itimerspec setting = {
            .it_value = {when / 1000000000, when % 1000000000},
            .it_interval = {0, insist ? REPEAT_NS : 0},
        };
        (void)timer_settime(thread->timer, TIMER_ABSTIME, &setting, NULL);
    }
    errno = saved_errno;
}

void
_PyInterrupt_RemoveTimer(_PyCleanupThreadState *thread)
{
    if (thread->has_timer) {
        int saved_errno = errno;
        (void)timer_delete(thread->timer);
        thread->has_timer = 0;
        errno = saved_errno;
    }
}

#else

void
_PyInterrupt_SetTimer(_PyCleanupThreadState *Py_UNUSED(thread),
                      PyTime_t Py_UNUSED(when), int Py_UNUSED(insist))
{
}

void
_PyInterrupt_RemoveTimer(_PyCleanupThreadState *Py_UNUSED(thread))
{
}

#endif
