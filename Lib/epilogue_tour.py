"""A short tour of Epilogue.  Run it with: python -m epilogue_tour"""

import sys
import textwrap

STOPS = {
    "__exit__ can take just the exception": """
        class Ignore:
            def __enter__(self): return self
            def __exit__(self, exc): return isinstance(exc, KeyError)

        with Ignore():
            {}["missing"]
        print("suppressed")
        """,
    "__leave__ works on every manager, and __exit__ on every __leave__": """
        class Report:
            def __enter__(self): return self
            def __leave__(self, exc): print("leaving with", repr(exc))

        Report().__exit__(ValueError, None, None)
        print(memoryview.__leave__)
        """,
    "A frame knows when it is cleaning up": """
        import sys
        try:
            print("body:", sys._getframe().f_in_cleanup)
        finally:
            print("finally:", sys._getframe().f_in_cleanup)
        """,
    "A manager can skip the body": """
        from contextlib import contextmanager

        @contextmanager
        def only_if(condition):
            if condition:
                yield "ran"

        with only_if(False) as result:
            print("never printed")
        print(result)
        """,
    "With safe interrupts, Ctrl-C waits for cleanup": """
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.set_safe_interrupts(True)
        try:
            try:
                pass
            finally:
                signal.raise_signal(signal.SIGINT)
                print("cleanup finished")
        except KeyboardInterrupt:
            print("and then the interrupt arrived")
        """,
    "So does the cancellation of a task": """
        import asyncio

        async def main():
            try:
                asyncio.current_task().cancel()
            finally:
                await asyncio.sleep(0.01)
                print("async cleanup finished")

        try:
            asyncio.run(main())
        except asyncio.CancelledError:
            print("and then the task was cancelled")
        """,
    "In graceful mode, SIGTERM unwinds the program": """
        import subprocess, sys
        job = '''if True:
            import signal
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                print("cleanup ran")'''
        for options in [], ["-X", "graceful"]:
            done = subprocess.run([sys.executable, "-E", *options, "-c", job],
                                  stdout=subprocess.PIPE, text=True)
            print(options, repr(done.stdout), "status", done.returncode)
        """,
}


def main() -> None:
    print(f"Python {sys.version}")
    for number, (title, indented) in enumerate(STOPS.items(), 1):
        source = textwrap.dedent(indented)
        print(f"\n{number}. {title}\n{textwrap.indent(source, '    | ')}")
        exec(source, {})


if __name__ == "__main__":
    main()
