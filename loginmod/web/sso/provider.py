"""The base class of single sign-on plugins."""

from collections.abc import Callable, Mapping
from typing import ClassVar

from loginmod.contracts.credentials import TrustedCredentials
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.site import Site
from loginmod.web.filter.site_visit import (
    SiteVisit,
)
from loginmod.web.sso.accounts import AccountOptions
from loginmod.web.sso.records import Records


class Provider(BuiltInPlugin):
    """Base class of the plugins that accept a user whom another system has authenticated."""

    gives = (TrustedCredentials,)
    #: The default name and label.
    title: ClassVar[tuple[str, str]]
    options: AccountOptions

    def __init__(self, options: AccountOptions) -> None:
        super().__init__(options)
        self.name = options.name or self.title[0]
        self.label = options.label or options.name or self.title[1]
        self.template = options.template(self.name)

    def path(self, leaf: str) -> str:
        return f"/sso/{self.name}/{leaf}"

    def records(self, visit: SiteVisit) -> Records:
        return Records(visit.site.realm, self.name)

    def probe(self, site: Site) -> None:
        """Raise `LoginError` if the provider cannot be used."""

    def probes(self, site: Site) -> Mapping[str, Callable[[], object]]:
        return {} if type(self).probe is Provider.probe else {self.name: lambda: self.probe(site)}
