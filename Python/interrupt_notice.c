/* Tell the terminal that cleanup is holding a Ctrl-C.

   The thread that holds it may be blocked, and waking it would break a call
   that is protected.  So a thread that runs no Python writes the line. */

#include "Python.h"
#include "pycore_fileutils.h"   // _Py_write_noraise()
#include "pycore_interrupt.h"

#include <pthread.h>
#include <signal.h>
#include <time.h>

#define NOTICE \
    "\nCleanup is running; press Ctrl-C again to force it to stop.\n"
#define STDERR 2

// When the notice is due, or 0.
static PyTime_t due;

static void *
wait_and_write(void *Py_UNUSED(argument))
{
    PyTime_t when = _Py_atomic_load_int64(&due);
    PyTime_t delay = Py_MAX(when - _PyInterrupt_Now(), 0);
    struct timespec pause = {delay / 1000000000, delay % 1000000000};
    (void)nanosleep(&pause, NULL);
    if (when != 0 && _Py_atomic_compare_exchange_int64(&due, &when, 0)) {
        (void)_Py_write_noraise(STDERR, NOTICE, strlen(NOTICE));
    }
    return NULL;
}

void
_PyInterrupt_NoticeAt(PyTime_t when)
{
    _Py_atomic_store_int64(&due, when);
    // It inherits the mask, and must take none of the program's signals.
    sigset_t all, mask;
    sigfillset(&all);
    (void)pthread_sigmask(SIG_SETMASK, &all, &mask);
    pthread_t thread;
    if (pthread_create(&thread, NULL, wait_and_write, NULL) == 0) {
        (void)pthread_detach(thread);
    }
    (void)pthread_sigmask(SIG_SETMASK, &mask, NULL);
}

void
_PyInterrupt_CancelNotice(void)
{
    _Py_atomic_store_int64(&due, 0);
}
