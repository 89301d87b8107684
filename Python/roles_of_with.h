/* The functions of the standard library that do something with a manager.
   This file is part of roles.c.  test_library_roles checks every
   name. */

{"contextlib", "_GeneratorContextManager.__enter__", STARTS_GENERATOR},
{"contextlib", "_AsyncGeneratorContextManager.__aenter__", STARTS_GENERATOR},
{"contextlib", "_GeneratorContextManager.__exit__", RESUMES_GENERATOR},
{"contextlib", "_AsyncGeneratorContextManager.__aexit__", RESUMES_GENERATOR},
{"contextlib", "_BaseExitStack.push", EXIT_OF_TYPE},
{"contextlib", "_BaseExitStack.enter_context", ENTERS | EXIT_OF_TYPE},
{"contextlib", "ExitStack.close", EXIT},
{"contextlib", "AsyncExitStack.enter_async_context", ENTERS | EXIT_OF_TYPE},
{"contextlib", "AsyncExitStack.push_async_exit", EXIT_OF_TYPE},
{"contextlib", "AsyncExitStack.aclose", EXIT},

{"multiprocessing.sharedctypes", "SynchronizedBase.__exit__", EXIT},
{"multiprocessing.synchronize", "SemLock.__exit__", EXIT},
{"multiprocessing.synchronize", "Condition.__exit__", EXIT},
{"multiprocessing.util", "ForkAwareThreadLock.__exit__", EXIT},

{"tempfile", "_TemporaryFileWrapper.__exit__", EXIT},

{"threading", "Condition.__exit__", EXIT},

{"unittest.async_case", "IsolatedAsyncioTestCase.enterAsyncContext",
 ENTERS | EXIT_OF_TYPE},
{"unittest.case", "_enter_context", ENTERS | EXIT_OF_TYPE},
{"unittest.case", "enterModuleContext", ENTERS},
{"unittest.case", "TestCase.enterClassContext", ENTERS},
{"unittest.case", "TestCase.enterContext", ENTERS},
