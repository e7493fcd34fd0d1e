"""Using the console in a browser. Set IABTRIAL_TESTS_SCREENSHOTS to a folder to keep a picture of each page."""

import os
import re
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support.browser import DESKTOP, PHONE
from tests.support.console import PASSWORD

SCRIPT = "<script>alert(1)</script>"
AXE = Axe()
expect.set_options(timeout=30_000)


class Person:
    """Someone at a browser. Any script that users' text smuggles in, or any blocked or outside request, is a fault."""

    def __init__(self, context, url):
        self.page, self.faults = context.new_page(), []
        self.page.on("dialog", self._dialog)
        self.page.on("pageerror", self.faults.append)
        self.page.on("console", lambda message: "Security Policy" in message.text and self.faults.append(message.text))
        self.page.on("request", lambda request: request.url.startswith(url) or self.faults.append(request.url))

    def _dialog(self, dialog):
        if dialog.type != "confirm":
            self.faults.append(dialog.message)
        dialog.accept()

    def accept(self, link):
        self.page.goto(link)
        self.fill({"New password": PASSWORD, "New password again": PASSWORD})
        self.press("Set password and sign in")

    def fill(self, values):
        for label, value in values.items():
            self.page.get_by_label(re.compile(rf"^{re.escape(label)}( \(optional\))?$")).fill(value)

    def choose(self, *labels):
        for label in labels:
            self.page.get_by_label(label, exact=True).check()

    def open(self, *questions):
        for question in questions:
            self.page.locator("summary", has_text=question).click()

    def press(self, name, role="button"):
        with self.page.expect_navigation():
            self.page.get_by_role(role, name=name, exact=True).first.click()

    def follow(self, name):
        self.press(name, "link")

    def download(self, name):
        with self.page.expect_download() as started:
            self.page.get_by_role("link", name=name).click()
        return Path(started.value.path())

    def sees(self, *texts):
        for text in texts:
            expect(self.page.locator("body")).to_contain_text(text)

    def inspect(self, name, *texts):
        """The page has these words, passes axe-core, and fits both a desktop and a phone."""
        self.sees(*texts)
        found = AXE.run(self.page)
        assert not found.violations_count, found.generate_report()
        original = self.page.viewport_size
        for size in (DESKTOP, PHONE):
            self.page.set_viewport_size(size)
            if folder := os.environ.get("IABTRIAL_TESTS_SCREENSHOTS"):
                self.page.screenshot(path=f"{folder}/{name}-{size['width']}.png", full_page=True)
            assert self.page.evaluate("document.documentElement.scrollWidth") <= size["width"], name
        self.page.set_viewport_size(original)
