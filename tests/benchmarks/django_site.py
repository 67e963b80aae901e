"""The Django project that the benchmarks compare with."""

import django
from django.conf import settings
from django.core.management import call_command


def set_up(folder):
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": folder / "django.db"}
    # loginmod's store uses write-ahead logging, which is several times as fast as the default.
    database["OPTIONS"] = {"init_command": "PRAGMA journal_mode = WAL"}
    contributed = [f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions")]
    settings.configure(
        SECRET_KEY="benchmark",
        DATABASES={"default": database | {"CONN_MAX_AGE": None}},
        INSTALLED_APPS=[*contributed, "axes"],
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    )
    django.setup()
    call_command("migrate", verbosity=0)
