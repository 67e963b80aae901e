import pytest
import yaml

import loginmod


@pytest.fixture
def check(tmp_path):
    """Check a stack whose modules are written as in `password sufficient`, or as mappings."""

    def check(*modules, connect=False, deploy=False, domain=None, **top):
        entries = [
            each
            if isinstance(each, dict)
            else dict(zip(("module", "flag"), each.split(), strict=False))
            for each in modules or ["password"]
        ]
        directories = top.pop(
            "directories", {"local": {"type": "sql", "url": "sqlite:///users.db"}}
        )
        main = {"directory": next(iter(directories)), "modules": entries} | (domain or {})
        # Most tests use totp only as a second factor, and give it no keys.
        top["silence"] = top.get("silence", ["clear-totp-secrets"])
        config = {"directories": directories, "domains": {"main": main}, **top}
        (tmp_path / "security.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        return loginmod.check(tmp_path / "security.yaml", connect=connect, deploy=deploy)

    return check
