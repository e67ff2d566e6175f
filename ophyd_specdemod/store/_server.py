"""Reaching a Tiled server."""

from collections.abc import Iterator
from typing import Any

from ._metadata import restored
from ._place import Place

_PATIENCE = 10.0
_PAGE = 100


def server_context(place: Place) -> tuple[Any, list[str]]:
    """Tiled's connection, and the path of the catalog on the server. It never prompts."""
    from tiled.client import Context

    class DiscreetContext(Context):
        def __repr__(self) -> str:
            # Tiled's own shows the start of the key.
            return f"<Context {self.api_uri}>"

    context, path = DiscreetContext.from_any_uri(place.url, api_key=place.api_key)
    context.show_progress = False
    return context, list(path)


def latest_runs(place: Place) -> Iterator[dict[str, Any]]:
    """Each run's metadata, latest first. A run that begins meanwhile does not shift the pages."""
    from tiled.client import from_context
    from tiled.client.container import Container

    context, path = server_context(place)
    with context:
        catalog = from_context(context, {"container": Container}, node_path_parts=path)
        for end in range(len(catalog), 0, -_PAGE):
            page = catalog.values()[max(end - _PAGE, 0) : end]
            yield from (restored(run.metadata) for run in reversed(page))


def check_server(place: Place) -> None:
    """Find a wrong URL or key now, and not after the scan. Tiled's client would retry for long."""
    import httpx2

    assert place.url is not None
    base, _, path = place.url.partition("/api/v1")
    headers = {"Authorization": f"Apikey {place.api_key}"} if place.api_key else {}
    try:
        answer = httpx2.get(
            f"{base}/api/v1{path or '/metadata/'}",
            headers=headers,
            timeout=_PATIENCE,
            follow_redirects=True,
        )
    except (httpx2.HTTPError, httpx2.InvalidURL) as error:
        raise ConnectionError(
            f"No Tiled server answers at {place.url} ({type(error).__name__}). "
            "Check the URL, and that the server is running."
        ) from None
    if answer.status_code in (401, 403):
        cause = "refuses the API key" if place.api_key else "needs an API key"
        raise PermissionError(f"{place.url} {cause}. Set TILED_API_KEY, or give api_key=.")
    try:
        specs = {spec["name"]: spec for spec in answer.json()["data"]["attributes"]["specs"]}
        version = specs["CatalogOfBlueskyRuns"]["version"]
    except (ValueError, KeyError, TypeError):
        version = None
    if not str(version).startswith("3."):
        raise ValueError(
            f"{place.url} is not a Tiled catalog with the spec CatalogOfBlueskyRuns, version 3 "
            f"(HTTP {answer.status_code}). Check the URL and the server's configuration."
        )
