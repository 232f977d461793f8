"""The `gpuvar` command. Nothing heavy is imported until the arguments have been parsed."""

import argparse
import os
import sys
from collections.abc import Sequence

from gpuvar.cli.parser import build_parser
from gpuvar.messages import describe_error, say, warnings_as_lines

_MISTAKES = (ValueError, TypeError, MemoryError, OSError, ImportError, RuntimeError)
# What a shell reports for a process ended by SIGINT and by SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        with warnings_as_lines():
            status = _dispatch(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except _MISTAKES as error:
        if args.traceback:
            raise
        say(f"error: {describe_error(error)}")
        return 1
    return status


def _dispatch(args: argparse.Namespace) -> int:
    if args.command == "doctor":
        from gpuvar.doctor import run_doctor

        return run_doctor(args.bench or args.small, args.small)
    if args.command == "demo":
        from gpuvar.cli.demo import demo

        demo()
    else:
        from gpuvar.cli.commands import fit, predict, run

        {"fit": fit, "predict": predict, "run": run}[args.command](args)
    return 0
