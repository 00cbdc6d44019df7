"""One session of the page: the way into it from other threads, and tidying up after it."""

import asyncio
import ctypes
import gc
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import panel as pn
from panel.io.state import set_curdoc
from tornado.websocket import WebSocketClosedError

Task = Callable[[], None]
TIDY_SECONDS = 10
_tidying: list[asyncio.TimerHandle] = []


def _is_not_a_goodbye(record: logging.LogRecord) -> bool:
    """Panel does not collect the outcome of every write, so one to a page that has just closed is logged."""
    return not (record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError))


logging.getLogger("asyncio").addFilter(_is_not_a_goodbye)


def tidy_soon() -> None:
    """A closed page is all cycles, which a quiet server might never collect."""

    def tidy() -> None:
        _tidying.clear()
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):  # only glibc has it, and needs to be asked
            ctypes.CDLL(None).malloc_trim(0)

    if not _tidying:
        _tidying.append(asyncio.get_running_loop().call_later(TIDY_SECONDS, tidy))


def send_at_once() -> None:
    """An update is dozens of small frames, which TCP would hold back for a delayed acknowledgement."""
    with suppress(AttributeError):  # Bokeh has no public way to a session's sockets
        for connection in pn.state.curdoc.session_context.session._subscribed_connections:
            connection._socket.set_nodelay(True)


class Scheduler:
    """Runs tasks on the session's own thread, once the browser is ready.

    Panel drops what changes between the browser's fetching the document and its having drawn it. A page
    whose result arrived just then would wait for ever.
    """

    def __init__(self) -> None:
        self._document, self._loop = pn.state.curdoc, asyncio.get_running_loop()
        self._early: list[Task] | None = []
        pn.state.onload(self._ready)

    def __call__(self, task: Task) -> None:
        """From any thread. A callback that another thread adds to a held document can be lost."""
        with suppress(RuntimeError):  # the server has stopped
            self._loop.call_soon_threadsafe(self._add, task)

    def _add(self, task: Task) -> None:
        if self._early is not None:
            self._early.append(task)
            return
        with suppress(AttributeError, RuntimeError):  # the visitor has left, and the document is gone
            self._document.add_next_tick_callback(partial(self._run, task))

    def _ready(self) -> None:
        early, self._early = self._early or [], None
        for task in early:
            self(task)

    def _run(self, task: Task) -> None:
        with set_curdoc(self._document), pn.io.hold():
            task()
