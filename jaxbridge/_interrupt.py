"""Ctrl-C ends the command at once. Importing this does nothing in any other program.

Python imports the whole package, and so JAX, before the command's first line runs. A KeyboardInterrupt would
not do later either: JAX calls back into Python during garbage collection, where exceptions are dropped.
"""

import os
import signal
import sys

INTERRUPTED = 130


def _leave(*_: object) -> None:
    try:
        print("jaxbridge: interrupted", file=sys.stderr, flush=True)
        sys.stdout.flush()
    finally:
        os._exit(INTERRUPTED)


_program = "".join(sys.orig_argv[-len(sys.argv) :][:1])  # the script, or the module after -m
_is_command = os.path.basename(_program) in ("jaxbridge", "jaxbridge.exe")
if _is_command and signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
    signal.signal(signal.SIGINT, _leave)
