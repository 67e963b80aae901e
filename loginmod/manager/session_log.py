"""The `session-log` listener: one row in SQL for each session."""

import contextlib
import logging
import time
from datetime import UTC, datetime

import attrs
import sqlalchemy as sa

from loginmod.database.database import Database
from loginmod.database.schema import Schema, exact_text
from loginmod.database.url import DatabaseUrl
from loginmod.manager import events
from loginmod.model.errors import LoginError
from loginmod.sessions.session import Session

log = logging.getLogger("loginmod")

SCHEMA_VERSION = 1
MAX_USER_AGENT = 255

_metadata = sa.MetaData()
_table = sa.Table(
    "loginmod_session_log",
    _metadata,
    sa.Column("session_key", exact_text(64), primary_key=True),
    sa.Column("domain", exact_text(64), nullable=False),
    sa.Column("user_id", exact_text(), nullable=False),
    sa.Column("via", exact_text(), nullable=False),
    sa.Column("ip", exact_text(45)),
    sa.Column("user_agent", exact_text(MAX_USER_AGENT), nullable=False),
    sa.Column("started_at", sa.DateTime, nullable=False, index=True),
    sa.Column("acted_as", exact_text(), nullable=False),
    sa.Column("ended_at", sa.DateTime),
    sa.Column("ended_by", exact_text(16)),
)


class SessionLog(events.Listener):
    @attrs.frozen
    class Options:
        url: DatabaseUrl
        resources: contextlib.ExitStack

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        database = Database(options.url, "the session log")
        options.resources.callback(database.close)
        self._ready = Schema(database, "session-log", SCHEMA_VERSION, _metadata, busy=True).ready

    def handle(self, event: events.Event) -> None:
        session = event.session
        logged = events.LoggedIn | events.UserSubstituted | events.LoggedOut
        if session is None or session.anonymous or not isinstance(event, logged):
            return
        try:
            self._record(event, session)
        except LoginError as error:
            log.error("%s of %r was not recorded: %s", type(event).__name__, session, error.reason)

    def _record(self, event: events.Event, session: Session) -> None:
        database = self._ready()
        # Escape what the database cannot hold, or an odd User-Agent would keep a login unlogged.
        storable = database.storable
        change: dict[str, object] = {}
        if isinstance(event, events.LoggedOut):
            change = {
                "ended_at": _utc(min(time.time(), session.expires_at)),
                "ended_by": event.reason,
            }
        elif session.substituted:
            change = {"acted_as": _table.c.acted_as + storable(f"{session.identity.user_id}\n")}
        row = {
            "session_key": session.key,
            "domain": event.domain,
            "user_id": storable(session.real_identity.user_id),
            "via": storable(session.via),
            "ip": session.client.ip,
            "user_agent": storable(session.client.user_agent)[:MAX_USER_AGENT],
            "started_at": _utc(session.created_at),
            "acted_as": "",
        }
        # Try the insert on every event, in case the database was down when the session began.
        database.write(_table.insert(), row)
        if change:
            this_session = _table.c.session_key == session.key
            database.write(_table.update().where(this_session).values(change))


def _utc(moment: float) -> datetime:
    return datetime.fromtimestamp(moment, UTC).replace(tzinfo=None)
