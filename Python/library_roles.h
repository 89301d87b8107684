/* The functions of the standard library that have a role, by module.  This
   file is part of library_roles.c.  test_library_roles checks every name. */

{"_frozen_importlib", "_lock_unlock_module", UNTIL_WAIT},

{"concurrent.futures._base", "_AcquireFutures.__enter__", HOLDS},
{"concurrent.futures._base", "Executor.__exit__", UNTIL_WAIT | LETS_THROUGH},

{"concurrent.futures.process", "ProcessPoolExecutor.submit", HOLDS},

{"concurrent.futures.thread", "ThreadPoolExecutor.submit", UNTIL_WAIT},
{"concurrent.futures.thread", "ThreadPoolExecutor._adjust_thread_count",
 HOLDS},

{"contextlib", "_GeneratorContextManager.__enter__", STARTS_GENERATOR},
{"contextlib", "_AsyncGeneratorContextManager.__aenter__", STARTS_GENERATOR},
{"contextlib", "_BaseExitStack.pop_all", UNTIL_WAIT},
{"contextlib", "_BaseExitStack.push", TAKES_OVER | EXIT_OF_TYPE},
{"contextlib", "_BaseExitStack.enter_context", ENTERS | EXIT_OF_TYPE},
{"contextlib", "_BaseExitStack.callback", TAKES_OVER},
{"contextlib", "ExitStack.__exit__", HOLDS},
{"contextlib", "ExitStack.close", HOLDS | EXIT},
{"contextlib", "AsyncExitStack.enter_async_context", ENTERS | EXIT_OF_TYPE},
{"contextlib", "AsyncExitStack.push_async_exit", TAKES_OVER | EXIT_OF_TYPE},
{"contextlib", "AsyncExitStack.push_async_callback", TAKES_OVER},
{"contextlib", "AsyncExitStack.aclose", HOLDS | EXIT},

{"logging", "shutdown", HOLDS},

{"multiprocessing.queues", "Queue.put", UNTIL_WAIT},
{"multiprocessing.queues", "JoinableQueue.put", UNTIL_WAIT},
{"multiprocessing.queues", "JoinableQueue.task_done", HOLDS},

{"multiprocessing.sharedctypes", "SynchronizedBase.__exit__", EXIT},

{"multiprocessing.synchronize", "SemLock.__exit__", EXIT},
{"multiprocessing.synchronize", "Condition.__exit__", EXIT},
{"multiprocessing.synchronize", "Condition.wait", UNTIL_WAIT},
{"multiprocessing.synchronize", "Condition.notify", HOLDS},
{"multiprocessing.synchronize", "Event.is_set", UNTIL_WAIT},
{"multiprocessing.synchronize", "Event.set", HOLDS},
{"multiprocessing.synchronize", "Event.wait", UNTIL_WAIT},

{"multiprocessing.util", "ForkAwareThreadLock.__exit__", EXIT},

{"queue", "Queue.put", UNTIL_WAIT},
{"queue", "Queue.get", UNTIL_WAIT},
{"queue", "Queue.task_done", HOLDS},
{"queue", "Queue.shutdown", HOLDS},
{"queue", "_PySimpleQueue.put", HOLDS},
{"queue", "_PySimpleQueue.get", UNTIL_WAIT},

{"subprocess", "Popen.__init__", UNTIL_WAIT},
{"subprocess", "Popen._internal_poll", UNTIL_WAIT},

{"tempfile", "_get_default_tempdir", UNTIL_WAIT},
{"tempfile", "mkstemp", UNTIL_WAIT},
{"tempfile", "mkdtemp", UNTIL_WAIT},
{"tempfile", "_TemporaryFileCloser.cleanup", HOLDS},
{"tempfile", "_TemporaryFileCloser.close", HOLDS},
{"tempfile", "_TemporaryFileWrapper.__exit__", EXIT},
{"tempfile", "NamedTemporaryFile", UNTIL_WAIT},
{"tempfile", "TemporaryFile", UNTIL_WAIT},
{"tempfile", "TemporaryDirectory.__init__", UNTIL_WAIT},
{"tempfile", "TemporaryDirectory.cleanup", HOLDS},

{"threading", "_RLock.acquire", UNTIL_WAIT},
{"threading", "_RLock.release", HOLDS},
{"threading", "Condition.__exit__", EXIT},
{"threading", "Condition._is_owned", UNTIL_WAIT},
{"threading", "Condition.wait", UNTIL_WAIT},
{"threading", "Condition.notify", HOLDS},
{"threading", "Semaphore.acquire", UNTIL_WAIT},
{"threading", "Semaphore.release", HOLDS},
{"threading", "BoundedSemaphore.release", HOLDS},
{"threading", "Event.set", HOLDS},
{"threading", "Barrier.wait", UNTIL_WAIT},
{"threading", "Thread.start", HOLDS},

{"unittest.async_case", "IsolatedAsyncioTestCase.enterAsyncContext",
 ENTERS | EXIT_OF_TYPE},

{"unittest.case", "_enter_context", ENTERS | EXIT_OF_TYPE},
