"""`iabtrial serve`."""

import threading
from typing import Annotated

import typer

STARTUP_PATIENCE = 30


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, max=64, help="Processes that answer requests.")] = 1,
    demo: Annotated[bool, typer.Option("--demo", help="Replay a simulated trial, then keep serving.")] = False,
) -> None:
    """Run the service on IABTRIAL_DATABASE_URL, which defaults to iabtrial.db here. Migrates it first."""
    from iabtrial.cli import hosting
    from iabtrial.cli.demo import run_demo
    from iabtrial.identity.tokens import ensure_admin
    from iabtrial.settings import load_settings
    from iabtrial.store.migrate import open_database
    from iabtrial.tls import certificates

    settings = load_settings()
    proxies = hosting.trusted_proxies(settings)
    if settings.ca_file:
        certificates(settings.ca_file)  # A bad file is told now, and not at the first call.
    database = open_database(settings.database_url.get_secret_value(), patience=STARTUP_PATIENCE)
    listener, url = hosting.listen(host, port)
    configured = settings.admin_token.get_secret_value().strip() if settings.admin_token else None
    made = ensure_admin(database, configured or None)
    if made:
        print(f"Admin token, shown only this once: {made}")
    print(f"Serving at {url}", flush=True)
    if demo:
        threading.Thread(target=run_demo, args=(database, url, made or configured), daemon=True).start()
    else:
        database.close()
    hosting.run(listener, workers, "warning" if demo else settings.log_level, proxies)
