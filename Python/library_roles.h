/* The functions of the standard library that have a role, by module.  This
   file is part of library_roles.c.  test_library_roles checks every name. */

{NULL, "aclose", SETTLES},
{NULL, "acquire", AWAITS_TURN},

{"_frozen_importlib", "_lock_unlock_module", UNTIL_WAIT},

{"asyncio.base_events", "Server.wait_closed", AWAITS_WORK},

{"asyncio.locks", "Condition.wait", AWAITS_TURN},

{"asyncio.queues", "Queue.get", AWAITS_TURN},
{"asyncio.queues", "Queue.join", AWAITS_WORK},
{"asyncio.queues", "Queue.put", AWAITS_TURN},

{"asyncio.subprocess", "Process.wait", AWAITS_WORK},

{"asyncio.taskgroups", "TaskGroup._aexit", AWAITS_TASKS},

{"concurrent.futures._base", "_AcquireFutures.__enter__", HOLDS},
{"concurrent.futures._base", "Executor.__exit__", UNTIL_WAIT | LETS_THROUGH},

{"concurrent.futures.process", "ProcessPoolExecutor.submit", HOLDS},

{"concurrent.futures.thread", "ThreadPoolExecutor.submit", UNTIL_WAIT},
{"concurrent.futures.thread", "ThreadPoolExecutor._adjust_thread_count",
 HOLDS},

{"contextlib", "_GeneratorContextManager.__enter__", STARTS_GENERATOR},
{"contextlib", "_AsyncGeneratorContextManager.__aenter__", STARTS_GENERATOR},
{"contextlib", "_GeneratorContextManager.__exit__", RESUMES_GENERATOR},
{"contextlib", "_AsyncGeneratorContextManager.__aexit__", RESUMES_GENERATOR},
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
{"logging", "Handler.handle", HOLDS_ERRORS},

{"multiprocessing.popen_fork", "Popen.poll", UNTIL_BLOCKED},

{"multiprocessing.process", "BaseProcess.start", HOLDS},
{"multiprocessing.process", "BaseProcess._bootstrap", LETS_THROUGH},

{"multiprocessing.queues", "Queue.put", UNTIL_WAIT},
{"multiprocessing.queues", "Queue.put", HOLDS, "_notempty", "notify"},
{"multiprocessing.queues", "Queue.get", UNTIL_BLOCKED},
{"multiprocessing.queues", "JoinableQueue.put", UNTIL_WAIT},
{"multiprocessing.queues", "JoinableQueue.put", HOLDS, "_notempty", "notify"},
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
{"multiprocessing.util", "Finalize.__call__", HOLDS},
{"multiprocessing.util", "_exit_function", WAITS, "join", "join"},

{"os", "_wrap_close.close", UNTIL_BLOCKED | LETS_THROUGH},
{"os", "_fwalk", UNTIL_WAIT, "pop", "close"},
{"os", "_fwalk", UNTIL_WAIT, "open", "append"},

{"pdb", "Pdb.interaction", LETS_THROUGH},

{"queue", "Queue.put", UNTIL_WAIT},
{"queue", "Queue.get", UNTIL_WAIT},
{"queue", "Queue.task_done", HOLDS},
{"queue", "Queue.shutdown", HOLDS},
{"queue", "_PySimpleQueue.put", HOLDS},
{"queue", "_PySimpleQueue.get", UNTIL_WAIT},

{"shutil", "_rmtree_safe_fd", UNTIL_WAIT, "pop", "scandir"},

{"socket", "socket.accept", UNTIL_BLOCKED},
{"socket", "socket.dup", UNTIL_WAIT},
{"socket", "fromfd", UNTIL_WAIT},
{"socket", "socketpair", UNTIL_WAIT},

{"socketserver", "_Threads.join", UNTIL_WAIT | LETS_THROUGH},

{"subprocess", "Popen.__init__", HOLDS},
{"subprocess", "Popen.__exit__", WAITS, "wait", "wait"},
{"subprocess", "Popen._wait", UNTIL_BLOCKED},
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
{"unittest.async_case", "IsolatedAsyncioTestCase.addAsyncCleanup", TAKES_OVER},
{"unittest.async_case", "IsolatedAsyncioTestCase._callTearDown", HOLDS},
{"unittest.async_case", "IsolatedAsyncioTestCase._callCleanup", HOLDS},

{"unittest.case", "_enter_context", ENTERS | EXIT_OF_TYPE},
{"unittest.case", "doModuleCleanups", HOLDS_STOPS},
{"unittest.case", "addModuleCleanup", TAKES_OVER},
{"unittest.case", "enterModuleContext", ENTERS},
{"unittest.case", "TestCase.addClassCleanup", TAKES_OVER},
{"unittest.case", "TestCase.enterClassContext", ENTERS},
{"unittest.case", "TestCase.addCleanup", TAKES_OVER},
{"unittest.case", "TestCase.enterContext", ENTERS},
{"unittest.case", "TestCase._callTearDown", HOLDS},
{"unittest.case", "TestCase._callCleanup", HOLDS},
{"unittest.case", "TestCase.run", HOLDS_STOPS, "_callTearDown", "doCleanups"},

{"unittest.mock", "_patch.__enter__", UNTIL_WAIT},
{"unittest.mock", "_patch.start", UNTIL_WAIT},
{"unittest.mock", "_patch.stop", HOLDS},
{"unittest.mock", "_patch_dict._patch_dict", UNTIL_WAIT},
{"unittest.mock", "_patch_dict.start", UNTIL_WAIT},
{"unittest.mock", "_patch_dict.stop", HOLDS},
{"unittest.mock", "_patch_stopall", HOLDS},

{"unittest.suite", "TestSuite._handleModuleTearDown", HOLDS_STOPS},
{"unittest.suite", "TestSuite._tearDownPreviousClass", HOLDS_STOPS},
