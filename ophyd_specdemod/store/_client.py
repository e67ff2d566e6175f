"""The Tiled client that users read through."""

from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

import anyio
from tiled.client import Context, from_context

from ._backlog import Backlog
from ._link import Link
from ._place import Place
from ._runs import RunV3, structure_clients
from ._server import server_context
from ._tiled import allow_apps_in_process

_ADDRESS = "http://local-tiled-app"
_LISTS = ("", "metadata", "search")
_FORWARDED = (b"accept", b"content-type", b"user-agent", b"range")


def connect(place: Place, link: Link, backlog: Backlog, require_open: Callable[[], None]) -> Any:
    if place.url:
        context, path = server_context(place)
    else:
        allow_apps_in_process()
        context, path = Context(f"{_ADDRESS}/api/v1", app=_Relay(link), show_progress=False), []
        # The client insists on a key. The real one stays in the other process.
        context.api_key = "pipe"
    context.backlog = backlog
    client = from_context(context, structure_clients(RunV3), node_path_parts=path)

    def hook(request: Any) -> None:
        require_open()
        route, *node = request.url.path.partition("/api/v1/")[2].strip("/").split("/")
        if route in ("array", "table", "container", "node"):
            node = node[1:]
        node, query = node[len(path) :], unquote(request.url.query.decode())
        finds_runs = len(node) <= (1 if route == "metadata" else 0)
        # A run that waits is listed with its start alone.
        needs_all = not node and (route not in _LISTS or "stop." in query or "fulltext" in query)
        backlog.before_read(node[0] if node else None, finds_runs, needs_all)

    context.http_client.event_hooks["request"].append(hook)
    return client


class _Relay:
    """An ASGI application that hands each request to the catalog's process."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan":
            for _ in ("startup", "shutdown"):
                await send({"type": f"{(await receive())['type']}.complete"})
            return
        body, more = b"", True
        while more:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body", False)
        url = f"{_ADDRESS}{scope['raw_path'].decode()}?{scope['query_string'].decode()}"
        asked = {k.decode(): v.decode() for k, v in scope["headers"] if k in _FORWARDED}
        status, headers, content = await anyio.to_thread.run_sync(
            self._link.ask, "request", scope["method"], url, asked, body
        )
        headers = [(k.encode(), v.encode()) for k, v in headers]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": content})
