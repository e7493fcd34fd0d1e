"""Takes the manual's pictures of the console, from the demo trial and a new one. Needs Chromium.

python -m benchmarks.screenshots
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.browser import PHONE, chromium
from tests.support.console import signed_in
from tests.support.processes import Server
from tests.support.service import admin_http

IMAGES = Path(__file__).parents[1] / "docs/images"

if __name__ == "__main__":
    with TemporaryDirectory() as folder, Server(None, "--demo", cwd=folder) as server, chromium() as browser:
        server.read_until("See the demo trial")
        page = browser.new_page(viewport={"width": 1280, "height": 1560})
        page.goto(server.read_until("  http").strip())
        page.screenshot(path=IMAGES / "results.png")

        with admin_http(server.url) as http:
            design = {"id": "pilot", "title": "A pilot of two doses", "arms": ["control", "low", "high"]}
            http.post("/trials", json=design).raise_for_status()
            nurse = signed_in(http, "coordinator", "pilot", name="Ward nurse")
        page = browser.new_page(viewport=PHONE)
        page.context.add_cookies([{"name": n, "value": v, "url": server.url} for n, v in nurse.http.cookies.items()])
        page.goto(f"{server.url}/console/trials/pilot/enrol")
        page.get_by_label("Participant ID").fill("W-1042")
        for _ in ("enter", "confirm"):
            with page.expect_navigation():
                page.locator("main form button").first.click()
        page.screenshot(path=IMAGES / "assignment.png")
