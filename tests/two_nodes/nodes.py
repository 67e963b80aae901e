"""Two nodes that have loaded one file, behind a load balancer that picks one at random."""

import json

import httpx
import sqlalchemy as sa

import loginmod
import loginmod.web
from tests.two_nodes.modules import outside


def _application(environ, start_response):
    session = loginmod.current_session()
    user = session and {"key": session.key, "identity": session.identity.to_json()}
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps({"session": user}).encode()]


class Node:
    def __init__(self, file):
        self.security = loginmod.load(file)
        self.manager = loginmod.AuthenticationManager(self.security, "main")
        self.site = loginmod.web.WSGIMiddleware(_application, self.security)


class Nodes:
    def __init__(self, file, local_url, dice):
        self._file, self._dice = file, dice
        self._both = [Node(file), Node(file)]
        self._local = sa.create_engine(local_url)

    def any(self):
        return self._dice.choice(self._both)

    def restart_one(self):
        """Return the node that has stopped."""
        stopped = self._both.pop(self._dice.randrange(2))
        stopped.security.close()
        self._both.append(Node(self._file))
        return stopped

    def close(self):
        self._local.dispose()
        for node in self._both:
            node.security.close()

    def transport(self, address):
        def handle(request):
            if request.url.host == "other.test":
                return httpx.Response(200, text="The other site")
            return httpx.WSGITransport(self.any().site, remote_addr=address).handle_request(request)

        return httpx.MockTransport(handle)

    def stored_apps(self):
        """The secrets of all authenticator apps, read without the product."""
        with self._local.connect() as connection:
            return set(connection.scalars(sa.text("SELECT secret FROM loginmod_totp")))

    def remove_app(self, secret):
        with self._local.begin() as connection:
            connection.execute(
                sa.text("DELETE FROM loginmod_totp WHERE secret = :s"), {"s": secret}
            )

    def directory(self, name):
        return self.any().security._realm("main").directories[name]

    def has_password(self, person, password):
        down, outside.down = outside.down, set()
        try:
            return bool(self.directory(person.home).check_password(person.name, password))
        except loginmod.LoginError:
            return False
        finally:
            outside.down = down
