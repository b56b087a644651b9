"""The application: routes, health, metrics and the page, behind the gate."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Literal

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel
from starlette.responses import PlainTextResponse

from dibit_aggregator.api import (
    changes,
    devices,
    estimates,
    frames,
    overview,
    page,
    spectra,
    streams,
    tokens,
    watches,
)
from dibit_aggregator.api.gate import Gate, problem
from dibit_aggregator.api.metrics import Metrics
from dibit_aggregator.api.shared.access import Doorkeeper, require
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import Problem
from dibit_aggregator.service import Service
from dibit_aggregator.settings import Settings
from dibit_protocol.messages import explain


class Health(BaseModel):
    status: Literal["ok"]


def create_app(settings: Settings) -> FastAPI:
    service = Service(settings)
    doorkeeper = Doorkeeper(service)
    metrics = Metrics(service)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        service.start()
        yield
        await asyncio.to_thread(service.stop)

    # FastAPI's own documentation pages are off because they load scripts from elsewhere.
    app = FastAPI(
        title="dibit",
        version="1",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    app.state.service, app.state.doorkeeper = service, doorkeeper
    app.add_middleware(Gate, service=service, doorkeeper=doorkeeper, metrics=metrics)
    app.router.routes.insert(0, frames.SHORTCUT)
    app.include_router(frames.router)
    app.include_router(streams.router)
    app.include_router(tokens.router)
    app.include_router(estimates.router)
    app.include_router(devices.router)
    app.include_router(spectra.router)
    app.include_router(changes.router)
    app.include_router(watches.router)
    app.include_router(overview.router)
    app.include_router(page.router)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return problem(f"{explain(error.errors())}.", 422)

    @app.get("/healthz", responses={503: {"model": documented(Problem)}})
    async def healthz() -> Health:
        """200 while the database answers and takes writes."""
        # Not in the routes' pool of threads, which slow reads can fill.
        await asyncio.to_thread(service.check_health)
        return Health(status="ok")

    @app.get("/metrics", response_class=PlainTextResponse)
    def get_metrics(request: Request) -> Response:
        require(request.scope["grant"], "read")
        return Response(metrics.render(), media_type=CONTENT_TYPE_LATEST)

    return app
