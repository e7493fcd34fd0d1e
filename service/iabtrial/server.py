"""Assembles the API and the console into one application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from iabtrial import __version__, console
from iabtrial.api import (
    access,
    exchange,
    kits,
    observability,
    participants,
    problems,
    redcap,
    results,
    trials,
)
from iabtrial.api.queue import TrialQueues
from iabtrial.api.routing import BodyLimit, TokenGate
from iabtrial.mail.worker import start_worker
from iabtrial.redcap.sync import make_worker
from iabtrial.settings import Settings
from iabtrial.store.database import Database

DESCRIPTION = """Adaptive allocation for trials in which people do not always take what they are assigned.

Press **Authorize** and paste a token. Then create a trial, assign a participant, record an outcome and read the
estimates: the examples follow on from one another, in the trial `dose-finding`."""


def create_app(settings: Settings | None = None) -> FastAPI:
    """The application, on a database that is already migrated."""
    settings = settings or Settings()
    database = Database(settings.database_url.get_secret_value())

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.redcap.start()
        mailer = start_worker(database, settings) if settings.sends_mail else None
        yield
        if mailer is not None:
            mailer.stop()
        app.state.redcap.stop()
        database.close()

    app: FastAPI = FastAPIOffline(
        title="iabtrial",
        version=__version__,
        description=DESCRIPTION,
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        lifespan=lifespan,
    )
    app.state.settings = settings
    app.state.database = database
    app.state.gate = TokenGate(database)
    app.state.redcap = make_worker(database, settings)
    app.state.queues = TrialQueues()
    app.add_middleware(BodyLimit)
    app.add_middleware(observability.Observe)
    problems.install(app)
    for subject in (participants, trials, kits, results, exchange, redcap, access, observability):
        app.include_router(subject.router)
    app.include_router(redcap.public)
    app.include_router(observability.public)
    app.include_router(console.router)
    return app
