"""`watch` and `unwatch`."""

from streamroute.engine.answers.request import Request
from streamroute.messages import Reply, UnwatchQuery, WatchQuery


def watch(request: Request, query: WatchQuery) -> Reply:
    return request.watches.start(request, query)


def unwatch(request: Request, query: UnwatchQuery) -> Reply:
    request.watches.end(query.watch, request.now_ms)
    return {"status": "ok", "watch": query.watch}
