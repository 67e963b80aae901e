"""Who may open which paths."""

from typing import Self

import attrs

from loginmod.manager.permissions import Permissions
from loginmod.model.permission import Permission
from loginmod.model.text import suggest
from loginmod.sessions.session import Session
from loginmod.web.filter.demand import Demand
from loginmod.web.http.hosts import HostPattern
from loginmod.web.http.messages import ServerRequest
from loginmod.web.http.patterns import PathPattern

_METHODS = (
    "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY "
    "PROPFIND PROPPATCH MKCOL MKCALENDAR COPY MOVE LOCK UNLOCK REPORT SEARCH ACL PURGE"
)

_NOT_EMPTY = attrs.validators.optional(attrs.validators.min_len(1))
_SECONDS = attrs.validators.and_(attrs.validators.gt(0), attrs.validators.lt(10**9))


class Method(str):
    """An HTTP method. An unknown one is refused, since a misspelt method would protect nothing."""

    @classmethod
    def parse(cls, text: str) -> Self:
        name, known = text.strip().upper(), _METHODS.split()
        if name not in known:
            raise ValueError(f"unknown HTTP method{suggest(name, known)}")
        return cls(name)


@attrs.frozen(kw_only=True)
class Requirement:
    """Roles and permissions, any one of which grants access.

    If neither is given, any signed-in user has access.
    """

    roles: frozenset[str] | None = None
    permissions: tuple[Permission, ...] | None = None

    def __attrs_post_init__(self) -> None:
        for name in ("roles", "permissions"):
            if getattr(self, name) in (frozenset(), ()):
                raise ValueError(f"'{name}' is empty; to shut a path, write permissions: Nobody")

    def denial_status(self, session: Session | None, rules: Permissions) -> int:
        """Return 0 if access is allowed, otherwise 403 if the visitor is signed in, or else 401."""
        identity = session.identity if session else None
        if identity and self.roles and not self.roles.isdisjoint(identity.roles):
            return 0
        signed_in = session is not None and not session.anonymous
        if self.roles is None and self.permissions is None:
            return 0 if signed_in else 401
        if rules.can_access(identity, self.permissions or ()):
            return 0
        return 403 if signed_in else 401


@attrs.frozen(kw_only=True)
class Constraint(Requirement):
    methods: frozenset[Method] | None = attrs.field(default=None, validator=_NOT_EMPTY)
    host: tuple[HostPattern, ...] | None = attrs.field(default=None, validator=_NOT_EMPTY)
    path: tuple[PathPattern, ...] = attrs.field(validator=_NOT_EMPTY)
    exclude: tuple[PathPattern, ...] = ()
    max_age: int | None = attrs.field(default=None, validator=attrs.validators.optional(_SECONDS))
    second_factor: bool = False
    demand: Demand | None = attrs.field(init=False)

    @path.default
    def _default_path(self) -> tuple[PathPattern, ...]:
        if not (self.methods or self.host):
            raise ValueError("the key 'path' is missing")
        return (PathPattern.parse("/*"),)

    @demand.default
    def _default_demand(self) -> Demand | None:
        is_given = self.max_age is not None or self.second_factor
        return Demand(self.max_age, self.second_factor) if is_given else None

    def denial_status(self, session: Session | None, rules: Permissions) -> int:
        """Like `Requirement.denial_status`, but also return 401 if a step-up is needed."""
        status = super().denial_status(session, rules)
        return status or (401 if self.demand and not self.demand.is_met_by(session) else 0)

    def covers_method(self, request: ServerRequest) -> bool:
        if self.methods is None or (methods := request.methods) is None:
            return True
        # Frameworks answer HEAD by running the view for GET.
        return not self.methods.isdisjoint(methods) or ("HEAD" in methods and "GET" in self.methods)

    def covers_host(self, request: ServerRequest) -> bool:
        if self.host is None or (hosts := request.hosts) is None:
            return True
        return any(pattern.covers(host) for pattern in self.host for host in hosts)

    def applies(self, path: str, forms: tuple[str, ...] | None) -> bool:
        for pattern in self.path:
            if pattern.covers(forms):
                return not any(excluded.is_exactly(path) for excluded in self.exclude)
        return False
