"""Runs `eci dashboard`, and asks it questions."""

import json
import re
import urllib.request
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit

from tests.audit.filling import sql
from tests.support.commands import Background

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Dashboard(Background):
    def __init__(self, database_url, *args, **env):
        super().__init__("dashboard", "--port", 0, *args, env={"ECI_DATABASE_URL": database_url, **env})

    @property
    def url(self):
        self.wait_until(lambda: "http://" in self.log, 120)
        return re.search(r"http://\S+", self.log)[0]

    def get(self, path, method="GET", **headers):
        """The status, the headers and the text."""
        try:
            response = _DIRECT.open(urllib.request.Request(self.url + path, None, headers, method=method), timeout=120)
        except HTTPError as error:
            response = error
        with response:
            return response.status, response.headers, response.read().decode()

    def ask(self, route, status=200, **query):
        answered, _, text = self.get(f"api/{route}?{urlencode(query)}")
        assert answered == status, text
        return json.loads(text)


def as_role(database_url, role="eci_reader"):
    return f"{database_url}{'&' if '?' in database_url else '?'}options=-crole%3D{role}"


@contextmanager
def closed(server_url, database_url):
    """Shuts everyone out of one test's database, and leaves the rest of the server alone."""
    name = urlsplit(database_url).path[1:]
    sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    sql(server_url, "SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = %s", name)
    try:
        yield
    finally:
        sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
