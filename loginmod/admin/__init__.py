"""Looking into a running configuration, and acting on it. The console is built on this."""

from loginmod.admin.administration import Administration
from loginmod.admin.draft import Draft, DraftEntry, Outcome
from loginmod.admin.finding_people import Found
from loginmod.admin.flow import Box, Flow
from loginmod.admin.items import Item
from loginmod.admin.person import Person
from loginmod.admin.refusals import Refusal
from loginmod.contracts.summaries import AccountSummary

__all__ = [
    "AccountSummary",
    "Administration",
    "Box",
    "Draft",
    "DraftEntry",
    "Flow",
    "Found",
    "Item",
    "Outcome",
    "Person",
    "Refusal",
]
