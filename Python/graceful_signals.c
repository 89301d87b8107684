/* Termination, from the signal to the death.

   1. on_signal() gets SIGTERM or SIGHUP, which to the program keep their
      default action.  The process is now *terminating*, and stays so.  The
      main thread is summoned, and a timer is started.
   2. The main thread answers (graceful_unwind.c).  It has its event loop cancel
      the task that it was given, or else raises signal.Terminated, and again
      in any loop that swallows that.
   3. As it unwinds, each owner of workers stops them (Lib/_graceful.py), and
      nothing half-written is published (graceful_streams.c).  A forked child
      goes no further than its own blocks (graceful_fork.c).
   4. threading._shutdown() has the other threads summoned, and waits for them.
   5. atexit runs, the interpreter is finalized, and _PyGraceful_Die() kills the
      process by the original signal.

   on_timer() bounds all that.  Shortly before the grace ends comes *last
   call*, a second summons that nothing may hold, and at its end the kill.  The
   kill, like the one for a repeated signal, needs nothing from Python.  So the
   handlers call only functions that are async-signal-safe, which is why the
   timer is made ahead. */

#include "Python.h"
#include "pycore_fileutils.h"   // _Py_write_noraise()
#include "pycore_graceful.h"
#include "pycore_interrupt.h"
#include "pycore_pystate.h"     // _PyInterpreterState_Main()
#include "pycore_traceback.h"   // _Py_DumpTracebackThreads()

#include <poll.h>
#include <signal.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

// Before 2.34, glibc has the timers in a library that we do not link.
#if defined(__linux__) \
    && (!defined(__GLIBC__) || __GLIBC__ > 2 || __GLIBC_MINOR__ >= 34)
#  define HAVE_POSIX_TIMER
#endif

#define MILLISECOND ((int64_t)1000 * 1000)
#define SECOND (1000 * MILLISECOND)

// timeout(1) sends one signal to its child and one to the group.
#define ECHO (50 * MILLISECOND)
// A signal does not end the main thread's system call if it comes just before
// it, or to another thread.  So it is woken once, this much later.
#define WAKE (20 * MILLISECOND)
// A report that takes this long is stuck.
#define REPORT (200 * MILLISECOND)

#define UNKNOWN_SENDER (-1)

static const int signals[] = {SIGTERM, SIGHUP};
#define SIGNALS ((int)Py_ARRAY_LENGTH(signals))

static struct {
    int is_enabled;
    pid_t pid;
    pid_t employer;                         // See _PyGraceful_BecomeWorker().
    struct sigaction last_words[SIGNALS];   // See _PyGraceful_LendSignals().
#ifdef HAVE_POSIX_TIMER
    timer_t timer;
#endif
    int timer_signum;                       // 0 if there is no such timer.
} setup;

static struct {
    int signum;
    int has_called;         // Last call has been made.
    int is_dying;
    // When each of these is due, or 0.
    int64_t wake;
    int64_t dismissal;      // Of a worker that has not begun to unwind.
    int64_t last_call;
    int64_t kill;
    int count;
    struct {
        pid_t sender;
        int signum;
        int64_t time;
    } requests[16];
} state;

static int64_t
now_ns(void)
{
    struct timespec time;
    (void)clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * SECOND + time.tv_nsec;
}

static int64_t
to_ns(double seconds)
{
    return (int64_t)(Py_MIN(seconds, 1e9) * (double)SECOND);
}

static void
set_action(int signum, void (*handler)(int))
{
    // The timer has to get through to a report that is stuck.
    struct sigaction action = {.sa_handler = handler,
                               .sa_flags = SA_ONSTACK | SA_NODEFER};
    sigemptyset(&action.sa_mask);
    (void)sigaction(signum, &action, NULL);
}

static void
unblock(int signum)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signum);
    (void)pthread_sigmask(SIG_UNBLOCK, &set, NULL);
}

int
_PyGraceful_Signal(void)
{
    return _Py_atomic_load_int(&state.signum);
}


/* Death */

static _Py_NO_RETURN void
die_by(int signum)
{
    set_action(signum, SIG_DFL);
    unblock(signum);
    (void)raise(signum);
    _exit(128 + signum);    // Process 1 is immune to default actions.
}

void
_PyGraceful_Die(void)
{
    int signum = _PyGraceful_Signal();
    if (signum != 0) {
        (void)sigaction(signum, &setup.last_words[signum != signals[0]], NULL);
        (void)raise(signum);
        die_by(signum);
    }
}

static int
can_report(void)
{
    struct pollfd stream = {.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&stream, 1, 0) == 1 && stream.revents == POLLOUT;
}

static void
report_reason(const char *reason)
{
    const char *parts[] = {
        _PyGraceful_Signal() == SIGTERM ? "\nSIGTERM: " : "\nSIGHUP: ", reason,
        "\n"};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(parts) && can_report(); i++) {
        (void)_Py_write_noraise(STDERR_FILENO, parts[i], strlen(parts[i]));
    }
}

static void
report_stacks(void)
{
    if (can_report()) {
        (void)_Py_DumpTracebackThreads(
            STDERR_FILENO, _PyInterpreterState_Main(), NULL);
    }
}

static void on_timer(int signum);

static int
timer_signal(void)
{
    return setup.timer_signum ? setup.timer_signum : SIGALRM;
}

static void
set_timer(int64_t delay)
{
    delay = Py_MAX(delay, MILLISECOND);
    set_action(timer_signal(), on_timer);
#ifdef HAVE_POSIX_TIMER
    if (setup.timer_signum != 0) {
        struct itimerspec setting = {
            .it_value = {delay / SECOND, delay % SECOND}};
        (void)timer_settime(setup.timer, 0, &setting, NULL);
        return;
    }
#endif
    // For want of a timer of our own, the program loses its alarm.
    struct itimerval setting = {
        .it_value = {delay / SECOND, delay % SECOND / 1000}};
    (void)setitimer(ITIMER_REAL, &setting, NULL);
}

static void
on_fault(int Py_UNUSED(signum))
{
    die_by(_PyGraceful_Signal());
}

static void
force(const char *reason)
{
    if (_Py_atomic_exchange_int(&state.is_dying, 1) == 0) {
        // The stacks are read while their threads run.
        set_action(SIGSEGV, on_fault);
        set_action(SIGBUS, on_fault);
        unblock(timer_signal());
        set_timer(REPORT);
        report_reason(reason);
        report_stacks();
        _PyGraceful_Die();
    }
}


/* The timer */

static void
set_next_timer(void)
{
    int64_t *times[] = {&state.wake, &state.dismissal, &state.last_call};
    int64_t next = _Py_atomic_load_int64(&state.kill);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(times); i++) {
        int64_t time = _Py_atomic_load_int64(times[i]);
        next = time != 0 && time < next ? time : next;
    }
    set_timer(next - now_ns());
}

static int
is_due(int64_t *time, int64_t now)
{
    int64_t when = _Py_atomic_load_int64(time);
    return (when != 0 && when <= now
            && _Py_atomic_compare_exchange_int64(time, &when, 0));
}

// Once it is being torn down, the interpreter is on its way to the death.
static int
can_summon(void)
{
    return _PyRuntimeState_GetFinalizingID(&_PyRuntime) == 0;
}

static void
summon(int summons, int64_t now)
{
    if (can_summon()) {
        _Py_atomic_store_int64(&state.wake, now + WAKE);
        _PyInterrupt_Summon(_PyRuntime.main_tstate, summons);
    }
}

static void
on_timer(int Py_UNUSED(signum))
{
    int saved_errno = errno;
    int64_t now = now_ns();
    if (_Py_atomic_load_int(&state.is_dying)) {
        die_by(_PyGraceful_Signal());
    }
    if (is_due(&state.dismissal, now)) {
        _PyGraceful_Die();
    }
    if (now >= _Py_atomic_load_int64(&state.kill)) {
        force("the grace has run out, so the process is killed");
        return;
    }
    int is_last_call = is_due(&state.last_call, now);
    if (is_last_call) {
        _Py_atomic_store_int(&state.has_called, 1);
        report_reason("last call: the grace is nearly over, so whatever still "
                      "holds or waits is cut short");
        summon(_PyGraceful_LAST_CALL, now);
    }
    else if (is_due(&state.wake, now) && can_summon()) {
        if (!_Py_IsMainThread()) {
            _PyInterrupt_Wake(_PyRuntime.main_tstate);
        }
        _PyInterrupt_WakeLoop();
    }
    set_next_timer();
    errno = saved_errno;
}

void
_PyGraceful_Answered(int summons)
{
    _Py_atomic_store_int64(&state.wake, 0);
    _Py_atomic_store_int64(&state.dismissal, 0);
    unblock(timer_signal());
    set_next_timer();
    if (summons & _PyGraceful_LAST_CALL) {
        report_stacks();    // With the GIL, so that they keep still.
    }
}

static int64_t
last_call_lead(void)
{
    return Py_MIN(SECOND, (state.kill - state.requests[0].time) / 2);
}

double
_PyGraceful_TimeToWait(double share)
{
    if (!_Py_atomic_load_int(&state.has_called)) {
        return Py_HUGE_VAL;
    }
    double left = (double)(state.kill - now_ns());
    left -= (1 - share) * (double)last_call_lead();
    return Py_MAX(left, 0) / (double)SECOND;
}


/* The signal */

// One request often comes twice, from a supervisor and from a parent, or from a
// shell and from the kernel.  Only a sender that asks again is insisting.
static int
note_request(pid_t sender, int signum, int64_t now)
{
    const int most = (int)Py_ARRAY_LENGTH(state.requests);
    int count = Py_MIN(_Py_atomic_load_int(&state.count), most);
    for (int i = 0; i < count; i++) {
        if (state.requests[i].sender == sender
            && state.requests[i].signum == signum)
        {
            return sender == setup.pid || now - state.requests[i].time > ECHO;
        }
    }
    int i = _Py_atomic_add_int(&state.count, 1);
    if (i < most) {
        state.requests[i].time = now;
        state.requests[i].sender = sender;
        state.requests[i].signum = signum;
    }
    return 0;
}

static void
begin_terminating(int64_t now)
{
    const _PyCleanupInterpState *limits = &_PyInterpreterState_Main()->cleanup;
    _Py_atomic_store_int64(&state.kill, now + to_ns(limits->grace));
    _Py_atomic_store_int64(&state.last_call, state.kill - last_call_lead());
    if (setup.employer != 0) {
        _Py_atomic_store_int64(&state.dismissal,
                               now + to_ns(limits->patience));
    }
    summon(_PyGraceful_TOLD, now);
    set_next_timer();
}

static void on_signal(int signum, siginfo_t *info, void *context);

static int
is_installed(int signum)
{
    struct sigaction action;
    return (sigaction(signum, NULL, &action) == 0
            && action.sa_flags & SA_SIGINFO
            && action.sa_sigaction == on_signal);
}

static void
on_signal(int signum, siginfo_t *info, void *Py_UNUSED(context))
{
    // This may be a child that has yet to call exec(), or runs no Python.  Or
    // a library that chains to us may have outlived the mode.
    if (getpid() != setup.pid || !setup.is_enabled) {
        die_by(signum);
    }
    int saved_errno = errno;
    int64_t now = now_ns();
    // A library that chains to us may pass the first argument alone.
    int is_known = is_installed(signum);
    pid_t sender = is_known ? info->si_pid : UNKNOWN_SENDER;
    int is_insisting = note_request(sender, signum, now);
    int none = 0;
    if (_Py_atomic_compare_exchange_int(&state.signum, &none, signum)) {
        begin_terminating(now);
    }
#ifdef SI_KERNEL
    is_insisting &= !(is_known && info->si_code == SI_KERNEL);
#endif
    // A pool sends its workers the signal at each step of its own shutdown.
    if (is_insisting && !(setup.employer != 0 && sender == setup.employer)) {
        force("the signal was sent again, so the process is killed");
    }
    errno = saved_errno;
}


/* Setting up */

// The timer's signal keeps its default action until the timer is started.
static void
create_timer(void)
{
#ifdef HAVE_POSIX_TIMER
    for (int signum = SIGRTMAX - 1;
         setup.timer_signum == 0 && signum >= SIGRTMIN; signum--)
    {
        struct sigaction action;
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL,
                                 .sigev_signo = signum};
        if (sigaction(signum, NULL, &action) == 0
            && action.sa_handler == SIG_DFL
            && timer_create(CLOCK_MONOTONIC, &event, &setup.timer) == 0)
        {
            setup.timer_signum = signum;
        }
    }
#endif
}

static void
install(int signum)
{
    struct sigaction action = {.sa_sigaction = on_signal,
                               .sa_flags = SA_ONSTACK | SA_SIGINFO};
    sigemptyset(&action.sa_mask);
    (void)sigaction(signum, &action, NULL);
}

int
_PyGraceful_IsHandler(PyOS_sighandler_t handler)
{
    return (void *)handler == (void *)on_signal;
}

void
_PyGraceful_CatchSignals(int enabled)
{
    setup.is_enabled = enabled;
    setup.pid = getpid();
    if (enabled) {
        create_timer();
    }
    for (int i = 0; i < SIGNALS; i++) {
        PyOS_sighandler_t handler = PyOS_getsig(signals[i]);
        if (enabled && handler == SIG_DFL) {
            install(signals[i]);
        }
        else if (!enabled && _PyGraceful_IsHandler(handler)) {
            (void)sigaction(signals[i], &setup.last_words[i], NULL);
        }
    }
}

void
_PyGraceful_ActionChanged(int signum)
{
    // A handler that restores its signal's default action means to die by it.
    if (setup.is_enabled && (signum == signals[0] || signum == signals[1])
        && _PyCleanup_Thread(_PyThreadState_GET())->handled_signal != signum
        && PyOS_getsig(signum) == SIG_DFL)
    {
        install(signum);
    }
}

void
_PyGraceful_LendSignals(int is_lent)
{
    static int lent[SIGNALS];
    for (int i = 0; i < SIGNALS; i++) {
        if (is_lent) {
            lent[i] = is_installed(signals[i]);
            if (lent[i]) {
                (void)sigaction(signals[i], &setup.last_words[i], NULL);
            }
        }
        else if (lent[i]) {
            (void)sigaction(signals[i], NULL, &setup.last_words[i]);
            install(signals[i]);
        }
    }
}

void
_PyGraceful_BecomeWorker(void)
{
    setup.employer = getppid();
}

void
_PyGraceful_ResetSignals(void)
{
    if (_PyGraceful_Signal() != 0) {
        set_action(timer_signal(), SIG_DFL);
    }
    memset(&state, 0, sizeof(state));
    setup.employer = 0;
    setup.timer_signum = 0;     // The timer stayed in the parent.
    if (setup.is_enabled) {
        create_timer();
    }
    setup.pid = getpid();
}
