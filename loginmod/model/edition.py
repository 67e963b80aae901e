"""The safer defaults that the top-level key `edition` turns on. Every difference is listed here."""

import attrs


@attrs.frozen(kw_only=True)
class Edition:
    #: `LoginContext` runs the domain's checks, and refuses a stack that verified no user.
    context_runs_checks: bool
    #: Credentials whose class does not declare `interactive` count as a program's.
    undeclared_is_program: bool
    #: False from `login()` is a failure after any question, not only after a secret one.
    false_after_question_fails: bool
    #: False from the `login()` of a second factor that the user has is a failure.
    enrolled_factor_must_pass: bool
    #: What a module does to the subject is undone if its `login()` returned False.
    undoes_ignored_modules: bool
    #: A module whose `needs` are not met fails, and is not called.
    enforces_needs: bool
    #: `FactorStarts` also limits modules that are not `SecondFactor` subclasses, if they provide a
    #: second factor or ask for a secret.
    limits_starts: bool
    #: The findings in `silences.NEW_FINDINGS` have their real severity, instead of being notes.
    rates_new_findings: bool


FIRST = Edition(**dict.fromkeys(attrs.fields_dict(Edition), False))
SECOND = Edition(**dict.fromkeys(attrs.fields_dict(Edition), True))

#: Each edition, by the value of the key. A file without the key is of the first.
EDITIONS = {"1": FIRST, "2": SECOND}
