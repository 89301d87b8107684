/* Catch SIGTERM and SIGHUP, and see to it that the process dies by them.

   To the program these signals keep their default action: signal.getsignal()
   says SIG_DFL.  The first to arrive is passed to the signal module, and
   starts a timer.  A second one, or that timer, kills the process from the C
   handler, so that works whatever Python is doing.  The handlers call only
   functions that are async-signal-safe, which is why the timer is made ahead.

   A signal does not end the main thread's system call if it comes just before
   it, or to another thread.  So until the main thread has taken the signal,
   the timer also wakes that thread at intervals. */

#include "Python.h"
#include "pycore_graceful.h"
#include "pycore_pystate.h"     // _PyInterpreterState_Main()

#include <signal.h>
#include <time.h>
#include <unistd.h>

// Before 2.34, glibc has the timers in a library that we do not link.
#if defined(__linux__) \
    && (!defined(__GLIBC__) || __GLIBC__ > 2 || __GLIBC_MINOR__ >= 34)
#  define HAVE_KILL_TIMER
#  include <sys/syscall.h>
#endif

// timeout(1) sends one signal to its child and one to the group, and systemd
// can follow SIGTERM with SIGHUP.  So close together, those are one request.
#define ECHO_NS (10 * 1000 * 1000)

#define WAKE_NS (20 * 1000 * 1000)

static const int signals[] = {SIGTERM, SIGHUP};

static struct {
    int is_enabled;
    pid_t pid;
    int signum;
    int64_t arrival;
#ifdef HAVE_KILL_TIMER
    int timer_signum;   // 0 if there is no timer.
    timer_t timer;
    int64_t deadline;
#endif
} state;

static void
set_action(int signum, void (*handler)(int))
{
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_ONSTACK};
    sigemptyset(&action.sa_mask);
    (void)sigaction(signum, &action, NULL);
}

static int64_t
now_ns(void)
{
    struct timespec time;
    (void)clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static _Py_NO_RETURN void
die_by(int signum)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signum);
    set_action(signum, SIG_DFL);
    (void)pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    (void)raise(signum);
    _exit(128 + signum);    // Process 1 is immune to default actions.
}

int
_PyGraceful_Signal(void)
{
    return _Py_atomic_load_int(&state.signum);
}

#ifdef HAVE_KILL_TIMER

// Return whether the signal still waits for the main thread.
static int
set_timer(void)
{
    int64_t when = _Py_atomic_load_int64(&state.deadline);
    int is_waiting = _Py_atomic_load_int(
        &_PyRuntime.signals.handlers[_PyGraceful_Signal()].tripped);
    if (is_waiting) {
        int64_t soon = now_ns() + WAKE_NS;
        when = Py_MIN(when, soon);
    }
    struct itimerspec setting = {
        .it_value = {when / 1000000000, when % 1000000000}};
    if (state.timer_signum != 0) {
        (void)timer_settime(state.timer, TIMER_ABSTIME, &setting, NULL);
    }
    return is_waiting;
}

static void
on_timer(int signum)
{
    if (now_ns() >= _Py_atomic_load_int64(&state.deadline)) {
        die_by(_PyGraceful_Signal());
    }
    int saved_errno = errno;
    if (set_timer() && syscall(SYS_gettid) != state.pid) {
        (void)syscall(SYS_tgkill, state.pid, state.pid, signum);
    }
    errno = saved_errno;
}

// The timer's signal keeps its default action until the timer is started.
static void
create_timer(void)
{
    for (int signum = SIGRTMAX - 1;
         state.timer_signum == 0 && signum >= SIGRTMIN; signum--)
    {
        struct sigaction action;
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL,
                                 .sigev_signo = signum};
        if (sigaction(signum, NULL, &action) == 0
            && action.sa_handler == SIG_DFL
            && timer_create(CLOCK_MONOTONIC, &event, &state.timer) == 0)
        {
            state.timer_signum = signum;
        }
    }
}

static void
set_deadline(int64_t now, double grace)
{
    _Py_atomic_store_int64(&state.deadline,
                           now + (int64_t)(Py_MIN(grace, 1e9) * 1e9));
    if (state.timer_signum != 0) {
        set_action(state.timer_signum, on_timer);
    }
}

#else
#  define create_timer() (void)0
#  define set_deadline(now, grace) (void)0
#  define set_timer() 0
#endif

static void
on_signal(int signum, siginfo_t *info, void *Py_UNUSED(context))
{
    // This may be a child that has yet to call exec(), or runs no Python.
    if (getpid() != state.pid) {
        die_by(signum);
    }
    int saved_errno = errno;
    int64_t now = now_ns();
    int64_t arrival = 0;
    if (_Py_atomic_compare_exchange_int64(&state.arrival, &arrival, now)) {
        _Py_atomic_store_int(&state.signum, signum);
        set_deadline(now, _PyInterpreterState_Main()->cleanup.grace);
        _PySignal_Trip(signum);
        (void)set_timer();
    }
    else if (now - arrival > ECHO_NS || info->si_pid == state.pid) {
        die_by(signum);
    }
    errno = saved_errno;
}

void
_PyGraceful_SignalTaken(void)
{
    (void)set_timer();
}

void
_PyGraceful_CatchSignals(int enabled)
{
    state.is_enabled = enabled;
    state.pid = getpid();
    if (enabled) {
        create_timer();
    }
    for (size_t i = 0; i < Py_ARRAY_LENGTH(signals); i++) {
        struct sigaction action;
        if (sigaction(signals[i], NULL, &action) < 0) {
            continue;
        }
        if (enabled && action.sa_handler == SIG_DFL) {
            action.sa_sigaction = on_signal;
            action.sa_flags = SA_ONSTACK | SA_SIGINFO;
            sigemptyset(&action.sa_mask);
            (void)sigaction(signals[i], &action, NULL);
        }
        else if (!enabled && action.sa_sigaction == on_signal) {
            set_action(signals[i], SIG_DFL);
        }
    }
}

void
_PyGraceful_ActionChanged(void)
{
    if (state.is_enabled) {
        _PyGraceful_CatchSignals(1);
    }
}

void
_PyGraceful_AfterFork(void)
{
    int is_enabled = state.is_enabled;
    memset(&state, 0, sizeof(state));   // The timer stayed in the parent.
    if (is_enabled) {
        _PyGraceful_CatchSignals(1);
    }
}

void
_PyGraceful_Die(void)
{
    if (_PyGraceful_Signal() != 0) {
        die_by(_PyGraceful_Signal());
    }
}
