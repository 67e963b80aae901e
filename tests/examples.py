"""The variables and files that the examples expect their reader to have."""

import re

from tests.servers.certificates import CA


def furnish(text, folder, monkeypatch):
    for name in re.findall(r"\$\{(\w+)\}", text):
        is_database = name.endswith("DB_URL")
        monkeypatch.setenv(name, f"sqlite:///{folder}/{name}.db" if is_database else "x" * 40)
    CA.cert_pem.write_to_path(folder / "ca.pem")
