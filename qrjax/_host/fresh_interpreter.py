"""An object that lives in a fresh interpreter, for a forked process, in which JAX would hang.

`multiprocessing` cannot do this. Gymnasium's workers are daemons, which it lets start no process.
"""

import os
import pickle
import subprocess
import sys
import weakref
from contextlib import suppress
from typing import Any

from qrjax.errors import QrjaxError


class FreshInterpreter:
    """A new process that holds one object and calls its methods. It ends when this is dropped."""

    def __init__(self, pickled_object: bytes) -> None:
        import_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": import_path},
        )
        assert process.stdin is not None
        assert process.stdout is not None
        self._requests = process.stdin
        self._answers = process.stdout
        weakref.finalize(self, process.communicate)  # which closes its input, and waits for it
        self._ask(pickled_object)

    def call(self, method: str, *arguments: object) -> Any:
        """Return what the object's method returns, or raise what it raises."""
        return self._ask((method, arguments))

    def _ask(self, request: object) -> object:
        try:
            pickle.dump(request, self._requests)
            self._requests.flush()
            answer = pickle.load(self._answers)
        except (EOFError, OSError) as error:
            raise QrjaxError(
                "JAX cannot run in a forked process, and the one started in its place has ended. "
                'Start processes with context="spawn".'
            ) from error
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve() -> None:
    """Receive the object, and then answer each call until the input is closed."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the object prints is no answer
    held = pickle.loads(pickle.load(sys.stdin.buffer))
    answer = None  # the first answer only says that the object has arrived
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            method, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = getattr(held, method)(*arguments)
            except Exception as error:
                answer = error


if __name__ == "__main__":
    _serve()
