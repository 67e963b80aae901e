"""The configuration that a seed chooses."""

import attrs

SITE = "https://site.test"
OFFICE, AWAY = "192.0.2.", "203.0.113."
HOUR, DAY = 3600, 86400
IDLE, ABSOLUTE, REMEMBER, TRUST, QUESTION, RECENT = HOUR, 8 * HOUR, DAY, 2 * DAY, 300, 300
OWN_FACTORS = ["pin", "push", "redirect"]

_CONDITIONS = {
    "always": {},
    "outside the office": {"when": {"outside": f"{OFFICE}0/24"}},
    "for admins": {"when": {"user": "role:admins"}},
}


def _own(name, /, **options):
    return {"module": f"tests.two_nodes.modules:{name}", "options": options}


@attrs.frozen
class Configuration:
    edition: int
    provision: str
    factor_applies: str
    #: If false, a user who has no factor gets in without one.
    enrols: bool
    trusts: bool
    #: If true, each directory's own stack has the factors. Otherwise they come after both.
    has_branches: bool
    recorder_is_last: bool
    factor_order: list

    @classmethod
    def chosen(cls, seed, dice):
        """The first four follow the seed in turn, so that a few seeds cover all their values."""
        return cls(
            edition=2 - seed % 2,
            provision=["moves", "adds", "none"][seed % 3],
            factor_applies=["always", "outside the office", "always", "for admins"][seed // 2 % 4],
            enrols=seed % 5 < 3,
            trusts=dice.random() < 0.8,
            has_branches=dice.random() < 0.5,
            recorder_is_last=dice.random() < 0.7,
            factor_order=dice.sample(["app", *OWN_FACTORS], 4),
        )

    def demands_factor(self, person, address):
        if self.factor_applies == "outside the office":
            return not address.startswith(OFFICE)
        return self.factor_applies == "always" or person.is_admin

    def _factors(self):
        shared = {"trust_browser": TRUST if self.trusts else 0}
        app = {"enroll" if self.enrols else "allow_unenrolled": True, "recovery_codes": 2}
        entries = {name: _own(name.title(), **shared) for name in OWN_FACTORS}
        entries["app"] = {"module": "totp", "options": {"directory": "local", **app, **shared}}
        return [{"one_of": [entries[name] for name in self.factor_order]}]

    def _modules(self):
        factors = {"stack": "factors", **_CONDITIONS[self.factor_applies]}

        def way_in(name):
            options = {"directory": name, "change_expired": True}
            password = {"module": "password", "options": options}
            if not self.has_branches:
                return password
            return {
                "stack": [password | {"flag": "requisite"}, _own("Recorder", name=name), factors]
            }

        modules = [
            "remember-me",
            {"module": "api-token", "options": {"directory": "local"}},
            {"one_of": [way_in("local"), way_in("company")]},
        ]
        if self.provision != "none":
            options = {"directory": "local", "password": self.provision == "moves"}
            modules.append({"module": "provision", "options": options})
        rest = [_own("Recorder", name="main"), *([] if self.has_branches else [factors])]
        return modules + (rest[::-1] if self.recorder_is_last else rest)

    def as_mapping(self, databases, store):
        directory = "tests.two_nodes.modules:FlakyDirectory"
        timeouts = {"idle_timeout": IDLE, "absolute_timeout": ABSOLUTE}
        return {
            "edition": self.edition,
            "directories": {
                name: {"type": directory, "url": url} for name, url in databases.items()
            },
            "store": store,
            "stacks": {"factors": self._factors()},
            "domains": {"main": {"modules": self._modules(), "sessions": timeouts}},
            "web": {
                "public_url": SITE,
                "chain": ["form", "remember-me", "basic", "api-token", "account", "password-link"],
                "constraints": [{"path": "/payroll", "second_factor": True}],
            },
        }
