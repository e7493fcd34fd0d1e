"""The yardstick for assignment: a bare FastAPI and SQLAlchemy route with one locked update and one insert."""

import os
import sys

import sqlalchemy as sa
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from iabtrial.cli.hosting import listen

metadata = sa.MetaData()
counters = sa.Table("counters", metadata, sa.Column("id", sa.Text, primary_key=True), sa.Column("n", sa.Integer))
rows = sa.Table("rows", metadata, sa.Column("n", sa.Integer, primary_key=True), sa.Column("participant", sa.Text))

url = sa.make_url(os.environ["IABTRIAL_DATABASE_URL"])
if url.get_backend_name() == "sqlite":
    engine = sa.create_engine(url, connect_args={"isolation_level": None, "timeout": 60})
    durable = "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL"
    sa.event.listen(engine, "connect", lambda connection, _: connection.executescript(durable))
    sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN IMMEDIATE"))
else:
    engine = sa.create_engine(url.set(drivername="postgresql+psycopg"))

app = FastAPI()


class Body(BaseModel):
    participant_id: str


@app.get("/healthz")
def health() -> str:
    return "ok"


@app.post("/trials/{trial_id}/assign", status_code=201)
def assign(trial_id: str, body: Body) -> dict[str, int]:
    with engine.begin() as connection:
        count = counters.update().where(counters.c.id == trial_id).values(n=counters.c.n + 1).returning(counters.c.n)
        n = connection.scalar(count)
        connection.execute(rows.insert(), {"n": n, "participant": body.participant_id})
    return {"n": n}


if __name__ == "__main__":
    with engine.begin() as connection:
        metadata.create_all(connection)
        connection.execute(counters.insert(), {"id": "trial", "n": 0})
    listener, address = listen("127.0.0.1", int(sys.argv[-1]))
    print(f"Serving at {address}", flush=True)
    uvicorn.Server(uvicorn.Config(app, access_log=False, log_level="warning")).run([listener])
