"""What the modes know about functions whose cleanup no syntax shows.

The interpreter reads ROWS when a mode is first switched on.  A row is

    (module, qualname, roles)
    (module, qualname, roles, first[, last])

It describes every function that has that __module__ and qualified name, and
imports nothing, so a row whose function has gone does nothing.  A qualname of
"*" is any function in the module, and a module of "*" is any function with
that plain name.  With first, the roles apply only from each use of that name
until the next call of the method last has returned.

What a function does to an interrupt or a cancellation:

UNINTERRUPTIBLE       Holds it, as after uninterruptible.function().
INTERRUPTIBLE         Lets it through its callers, as interruptible.function().
WAITS                 Lets it through its own cleanup too.
HOLDS                 Holds it as a "finally" does.
HOLDS_UNTIL_WAIT      Holds it as __enter__ does: not in a wait for a lock.
HOLDS_UNTIL_BLOCKED   Holds it for the patience, but not in a system call.
HOLDS_ERRORS          Holds only an Exception, which it would swallow.
HOLDS_STOPS           Holds only an interrupt that is no Exception.
STARTS                Holds it, but not ahead of the process that it starts.
POLLS                 Cuts the hold of the __enter__ above it to the patience.
TAKES_OVER            Takes a resource over, so a gap leads to its call.
AWAITS_TASKS          While suspended, lets it through...
AWAITS_WORK           ...or cuts the wait to the patience.
AWAITS_TURN           Does so if it is the innermost await: for a lock, say.
SETTLES               Holds a cancellation while that settles.

What it means to settling and to termination:

SUSPENDS              Is a scheduler's own way to suspend a task.
TAKES_WORK            Begins queued work on each turn of its loop.
LOCKS                 Holds a lock in each of its "with" statements...
PARKS                 ...which its callee has let go of, in a "try", to wait.
CLOSES                Only passes on the exit of a "with", or a finalizer.
"""

from _epilogue import (
    AWAITS_TASKS,
    AWAITS_TURN,
    AWAITS_WORK,
    CLOSES,
    HOLDS,
    HOLDS_ERRORS,
    HOLDS_STOPS,
    HOLDS_UNTIL_BLOCKED,
    HOLDS_UNTIL_WAIT,
    INTERRUPTIBLE,
    LOCKS,
    PARKS,
    POLLS,
    SETTLES,
    STARTS,
    SUSPENDS,
    TAKES_OVER,
    TAKES_WORK,
    WAITS,
)

_ADOPTS = TAKES_OVER | HOLDS
_ENTERS = TAKES_OVER | HOLDS_UNTIL_WAIT
_JOINS = HOLDS_UNTIL_WAIT | INTERRUPTIBLE

_Row = tuple[str | int, ...]

STANDARD_LIBRARY: dict[str, list[_Row]] = {
    "*": [
        ("aclose", SETTLES),
        ("acquire", AWAITS_TURN | POLLS),
    ],
    "_frozen_importlib": [("_lock_unlock_module", HOLDS_UNTIL_WAIT)],
    "asyncio.base_events": [("Server.wait_closed", AWAITS_WORK | CLOSES)],
    "asyncio.events": [("AbstractServer.__aexit__", CLOSES)],
    "asyncio.locks": [("Condition.wait", AWAITS_TURN)],
    "asyncio.queues": [
        ("Queue.get", AWAITS_TURN),
        ("Queue.join", AWAITS_WORK),
        ("Queue.put", AWAITS_TURN),
    ],
    "asyncio.subprocess": [("Process.wait", AWAITS_WORK)],
    "asyncio.taskgroups": [("TaskGroup._aexit", AWAITS_TASKS)],
    "bz2": [("BZ2File.close", CLOSES)],
    "concurrent.futures._base": [
        ("*", LOCKS),
        ("_AcquireFutures.__enter__", HOLDS),
        ("Executor.__exit__", _JOINS),
    ],
    "concurrent.futures.process": [
        ("*", LOCKS),
        ("_process_worker", TAKES_WORK),
        ("ProcessPoolExecutor.submit", HOLDS),
    ],
    "concurrent.futures.thread": [
        ("*", LOCKS),
        ("_worker", TAKES_WORK),
        ("ThreadPoolExecutor.submit", HOLDS_UNTIL_WAIT),
        ("ThreadPoolExecutor._adjust_thread_count", HOLDS),
    ],
    "contextlib": [
        ("closing.__exit__", CLOSES),
        ("_BaseExitStack._create_cb_wrapper.<locals>._exit_wrapper", CLOSES),
        ("_BaseExitStack.pop_all", HOLDS_UNTIL_WAIT),
        ("_BaseExitStack.push", _ADOPTS),
        ("_BaseExitStack.enter_context", _ENTERS),
        ("_BaseExitStack.callback", _ADOPTS),
        ("ExitStack.__exit__", HOLDS | CLOSES),
        ("ExitStack.close", HOLDS),
        ("AsyncExitStack.enter_async_context", _ENTERS),
        ("AsyncExitStack.push_async_exit", _ADOPTS),
        ("AsyncExitStack.push_async_callback", _ADOPTS),
        ("AsyncExitStack.__aexit__", CLOSES),
        ("AsyncExitStack.aclose", HOLDS),
    ],
    "dbm.dumb": [
        ("_Database._commit", HOLDS),
        ("_Database.__setitem__", HOLDS),
        ("_Database.__delitem__", HOLDS),
    ],
    "fileinput": [("FileInput.nextfile", HOLDS)],
    "gzip": [("GzipFile.close", CLOSES)],
    "logging": [
        ("*", LOCKS),
        ("shutdown", HOLDS),
        ("Handler.handle", HOLDS_ERRORS),
    ],
    "lzma": [("LZMAFile.close", CLOSES)],
    "mailbox": [("_singlefileMailbox.flush", HOLDS)],
    "multiprocessing.pool": [("worker", TAKES_WORK)],
    "multiprocessing.popen_fork": [("Popen.poll", HOLDS_UNTIL_BLOCKED)],
    "multiprocessing.process": [
        ("BaseProcess.start", STARTS),
        ("BaseProcess._bootstrap", INTERRUPTIBLE),
    ],
    "multiprocessing.queues": [
        ("*", LOCKS),
        ("Queue.put", HOLDS_UNTIL_WAIT),
        ("Queue.put", HOLDS, "_notempty", "notify"),
        ("Queue.get", HOLDS_UNTIL_BLOCKED),
        ("JoinableQueue.put", HOLDS_UNTIL_WAIT),
        ("JoinableQueue.put", HOLDS, "_notempty", "notify"),
        ("JoinableQueue.task_done", HOLDS),
    ],
    "multiprocessing.synchronize": [
        ("*", LOCKS),
        ("Condition.wait", HOLDS_UNTIL_WAIT),
        ("Condition.wait", PARKS, "_wait_semaphore", "acquire"),
        ("Condition.notify", HOLDS),
        ("Event.is_set", HOLDS_UNTIL_WAIT),
        ("Event.set", HOLDS),
        ("Event.wait", HOLDS_UNTIL_WAIT),
    ],
    "multiprocessing.util": [
        ("Finalize.__call__", HOLDS),
        ("_exit_function", WAITS, "join"),
    ],
    "os": [
        ("_wrap_close.__exit__", CLOSES),
        ("_wrap_close.close", HOLDS_UNTIL_BLOCKED | INTERRUPTIBLE | CLOSES),
        ("_fwalk", HOLDS_UNTIL_WAIT, "pop", "close"),
        ("_fwalk", HOLDS_UNTIL_WAIT, "open", "append"),
    ],
    "pdb": [("Pdb.interaction", INTERRUPTIBLE)],
    "queue": [
        ("*", LOCKS),
        ("Queue.put", HOLDS_UNTIL_WAIT),
        ("Queue.get", HOLDS_UNTIL_WAIT),
        ("Queue.task_done", HOLDS),
        ("Queue.shutdown", HOLDS),
        ("_PySimpleQueue.put", HOLDS),
        ("_PySimpleQueue.get", HOLDS_UNTIL_WAIT),
    ],
    "shelve": [
        ("Shelf.__exit__", CLOSES),
        ("Shelf.__del__", CLOSES),
        ("Shelf.close", CLOSES),
    ],
    "shutil": [("_rmtree_safe_fd", HOLDS_UNTIL_WAIT, "pop", "scandir")],
    "socket": [
        ("socket.accept", HOLDS_UNTIL_BLOCKED),
        ("socket.dup", HOLDS_UNTIL_WAIT),
        ("fromfd", HOLDS_UNTIL_WAIT),
        ("socketpair", HOLDS_UNTIL_WAIT),
    ],
    "socketserver": [
        ("BaseServer.serve_forever", TAKES_WORK),
        ("_Threads.join", _JOINS),
    ],
    "subprocess": [
        ("Popen.__init__", STARTS),
        ("Popen.__exit__", CLOSES),
        ("Popen.__exit__", WAITS, "wait"),
        ("Popen._wait", HOLDS_UNTIL_BLOCKED),
        ("Popen._internal_poll", HOLDS_UNTIL_WAIT),
    ],
    "tarfile": [
        ("_Stream.__del__", CLOSES),
        ("_Stream.close", CLOSES),
        ("TarFile.__exit__", CLOSES),
    ],
    "tempfile": [
        ("_get_default_tempdir", HOLDS_UNTIL_WAIT),
        ("mkstemp", HOLDS_UNTIL_WAIT),
        ("mkdtemp", HOLDS_UNTIL_WAIT),
        ("_TemporaryFileCloser.cleanup", HOLDS),
        ("_TemporaryFileCloser.close", HOLDS),
        ("NamedTemporaryFile", HOLDS_UNTIL_WAIT),
        ("TemporaryFile", HOLDS_UNTIL_WAIT),
        ("TemporaryDirectory.__init__", HOLDS_UNTIL_WAIT),
        ("TemporaryDirectory.cleanup", HOLDS),
    ],
    "threading": [
        ("*", LOCKS),
        ("_RLock.acquire", HOLDS_UNTIL_WAIT),
        ("_RLock.release", HOLDS),
        ("Condition._is_owned", HOLDS_UNTIL_WAIT),
        ("Condition.wait", HOLDS_UNTIL_WAIT),
        ("Condition.wait", PARKS, "acquire"),
        ("Condition.notify", HOLDS),
        ("Semaphore.acquire", HOLDS_UNTIL_WAIT),
        ("Semaphore.release", HOLDS),
        ("BoundedSemaphore.release", HOLDS),
        ("Event.set", HOLDS),
        ("Barrier.wait", HOLDS_UNTIL_WAIT),
        ("Thread.start", HOLDS),
    ],
    "unittest.async_case": [
        ("IsolatedAsyncioTestCase.enterAsyncContext", _ENTERS),
        ("IsolatedAsyncioTestCase.addAsyncCleanup", _ADOPTS),
        ("IsolatedAsyncioTestCase._callTearDown", HOLDS),
        ("IsolatedAsyncioTestCase._callCleanup", HOLDS),
    ],
    "unittest.case": [
        ("_enter_context", _ENTERS),
        ("doModuleCleanups", HOLDS_STOPS),
        ("addModuleCleanup", _ADOPTS),
        ("enterModuleContext", _ENTERS),
        ("TestCase.addClassCleanup", _ADOPTS),
        ("TestCase.enterClassContext", _ENTERS),
        ("TestCase.addCleanup", _ADOPTS),
        ("TestCase.enterContext", _ENTERS),
        ("TestCase._callTearDown", HOLDS),
        ("TestCase._callCleanup", HOLDS),
        ("TestCase.run", HOLDS_STOPS, "_callTearDown", "doCleanups"),
    ],
    "unittest.mock": [
        ("_patch.__enter__", HOLDS_UNTIL_WAIT),
        ("_patch.start", HOLDS_UNTIL_WAIT),
        ("_patch.stop", HOLDS),
        ("_patch_dict._patch_dict", HOLDS_UNTIL_WAIT),
        ("_patch_dict.start", HOLDS_UNTIL_WAIT),
        ("_patch_dict.stop", HOLDS),
        ("_patch_stopall", HOLDS),
    ],
    "unittest.suite": [
        ("TestSuite._handleModuleTearDown", HOLDS_STOPS),
        ("TestSuite._tearDownPreviousClass", HOLDS_STOPS),
    ],
    "zipfile": [
        ("_ZipWriteFile.close", CLOSES),
        ("ZipFile.__exit__", CLOSES),
        ("ZipFile.__del__", CLOSES),
        ("ZipFile.close", CLOSES),
    ],
}

# Tools/ecosystem/test_roles.py tries each of these on the real package.
PACKAGES: dict[str, list[_Row]] = {
    # The code after a fixture's yield is teardown.
    "_pytest.runner": [("SetupState.teardown_exact", HOLDS_STOPS)],
    # These exits, and joins, wait for the program's real work.
    "aiojobs._scheduler": [("Scheduler.wait_and_close", AWAITS_WORK)],
    "anyio._backends._asyncio": [("TaskGroup.__aexit__", AWAITS_TASKS)],
    "anyio.streams.memory": [
        ("MemoryObjectReceiveStream.receive", AWAITS_WORK),
        ("MemoryObjectSendStream.send", AWAITS_WORK),
    ],
    "janus": [("_AsyncQueueProxy.join", AWAITS_WORK)],
    # executemany() runs its statements in these.
    "psycopg._pipeline": [
        ("Pipeline.__exit__", HOLDS_UNTIL_BLOCKED | INTERRUPTIBLE),
    ],
    "psycopg._pipeline_async": [("AsyncPipeline.__aexit__", AWAITS_WORK)],
    # A task is already on a list of sleepers when it gets to its yield.
    "trio": [("*", SUSPENDS)],
    "trio._sync": [("*", SUSPENDS)],
    "trio.lowlevel": [("*", SUSPENDS)],
}

ROWS = [(module, *row) for table in (STANDARD_LIBRARY, PACKAGES)
        for module, rows in table.items() for row in rows]
