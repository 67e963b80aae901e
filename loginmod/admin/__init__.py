"""Inspecting a running configuration, and acting on it, as the console does."""

from loginmod.admin.administration import Administration
from loginmod.admin.draft import Draft, DraftEntry, Outcome
from loginmod.admin.flow import Box, Flow
from loginmod.admin.refusals import Refusal

__all__ = ["Administration", "Box", "Draft", "DraftEntry", "Flow", "Outcome", "Refusal"]
