import shutil
import subprocess

import pytest

from tests.audit.filling import Filler
from tests.support.services import new_database
from tests.web.samples import awkward_outcomes, missing_every, sample_outcomes
from tests.web.serving import Dashboard, as_role


@pytest.fixture(scope="session")
def sample_database(stack):
    with new_database(stack.database_url) as url:
        with Filler(url) as filler:
            filler.put("outcomes", sample_outcomes())
        with Filler(url, app="other") as filler:
            filler.put("outcomes", missing_every(1, 30, series="healthy") + missing_every(1, 30, series="theirs"))
        with Filler(url, app="awkward") as filler:
            filler.put("outcomes", awkward_outcomes())
        yield url


@pytest.fixture(scope="module")
def dashboard(sample_database):
    """The samples, through the read-only role."""
    with Dashboard(as_role(sample_database)) as dashboard:
        yield dashboard


@pytest.fixture(scope="module")
def awkward(sample_database):
    with Dashboard(as_role(sample_database), "--app", "awkward") as dashboard:
        yield dashboard


# Not for the session: while Playwright runs, no other test could start an event loop.
@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    # Ubuntu's can be a stub that only asks for a snap. With none that runs, Playwright takes its own.
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser")))
    chromium = next((path for path in found if not subprocess.run([path, "--version"]).returncode), None)
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A tab that fails its test on a script error, a dialog, a blocked resource or a request to another site."""
    faults = []
    with browser.new_context(viewport={"width": 1360, "height": 1100}, timezone_id="America/Lima") as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda entry: "Failed to load resource" in entry.text or faults.append(entry.text))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent.url))
        yield page
    assert not faults
