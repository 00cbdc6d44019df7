"""The way into one session of the page from other threads, and freeing its memory once it has closed."""

import asyncio
import ctypes
import gc
import logging
from collections.abc import Callable
from contextlib import suppress

import panel as pn
from bokeh.document import Document
from panel.io.state import set_curdoc
from tornado.websocket import WebSocketClosedError

Task = Callable[[], None]
COLLECT_SECONDS = 10
_collection: list[asyncio.TimerHandle] = []


def _is_not_a_closed_socket(record: logging.LogRecord) -> bool:
    """Panel does not collect the outcome of every write, so one to a page that has just closed is logged."""
    return not (record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError))


logging.getLogger("asyncio").addFilter(_is_not_a_closed_socket)


def on_a_phone() -> bool:
    """A guess, from what the browser calls itself."""
    agent = pn.state.headers.get("User-Agent", "")
    return "Mobi" in agent and "iPad" not in agent


def free_memory_soon() -> None:
    """A closed page is all cycles, which a quiet server might never collect."""

    def collect() -> None:
        _collection.clear()
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):  # only glibc has it, and needs to be asked
            ctypes.CDLL(None).malloc_trim(0)

    if not _collection:
        _collection.append(asyncio.get_running_loop().call_later(COLLECT_SECONDS, collect))


class Scheduler:
    """Runs tasks on the server's loop with the document locked, once the browser is ready.

    Panel drops what changes between the browser's fetching the document and its having drawn it. A page
    whose result arrived just then would wait for ever.
    """

    def __init__(self) -> None:
        self._document = pn.state.curdoc
        # From Bokeh 3.10, a page may be built on a thread that has no running loop.
        self._loop = self._document.session_context.server_context.application_context.io_loop
        self._early: list[Task] | None = []
        pn.state.onload(lambda: self._loop.add_callback(self._ready))

    def __call__(self, task: Task) -> None:
        """From any thread. A next-tick callback could be lost, were the document held just then."""
        self._loop.add_callback(self._run, task)

    def _ready(self) -> None:
        early, self._early = self._early or [], None
        for task in early:
            self(task)

    async def _run(self, task: Task) -> None:
        async def locked(document: Document) -> None:
            with set_curdoc(document), pn.io.hold():
                task()

        if self._early is not None:
            self._early.append(task)
        elif (context := self._document.session_context) and not context.destroyed:
            await context.with_locked_document(locked)
