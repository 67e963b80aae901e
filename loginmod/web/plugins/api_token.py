"""The `api-token` plugin."""

import functools

import attrs

from loginmod.accounts.api_tokens import PREFIX
from loginmod.contracts.credentials import ApiTokenCredentials
from loginmod.engine.domain import Domain
from loginmod.manager.api_tokens import table_of
from loginmod.model.errors import BadCredentialsError
from loginmod.web.filter.plugin import Answer
from loginmod.web.filter.site_visit import site_visit
from loginmod.web.filter.visit import Visit
from loginmod.web.plugins.bearer_scheme import BearerScheme


class ApiTokenPlugin(BearerScheme):
    """Reads a personal API token from the Authorization header."""

    gives = (ApiTokenCredentials,)

    @attrs.frozen
    class Options:
        pass

    def retrieve(self, visit: Visit) -> Answer:
        visit = site_visit(visit)
        text = visit.request.authorization("bearer") or ""
        if not text.startswith(PREFIX):
            return None
        visit.token_holds = functools.partial(_is_live, visit.site.realm.domain, text)
        return ApiTokenCredentials(text)


def _is_live(domain: Domain, text: str) -> bool:
    try:
        if table := table_of(domain):
            table.find(domain.name, text)
    except BadCredentialsError:
        return False
    return True
