import django
import pymysql
import sqlalchemy as sa
from django.conf import settings
from django.contrib import auth
from django.core.management import call_command


def start(url, scheme):
    url = sa.make_url(url)
    pymysql.install_as_MySQLdb()
    engine = url.get_backend_name().replace("sqlite", "sqlite3")
    database = {"ENGINE": f"django.db.backends.{engine}", "NAME": url.database}
    database |= {"HOST": url.host, "PORT": url.port, "USER": url.username, "PASSWORD": url.password}
    hashers = {"PASSWORD_HASHERS": [f"django.contrib.auth.hashers.{scheme}"]} if scheme else {}
    apps = ["django.contrib.auth", "django.contrib.contenttypes"]
    settings.configure(DATABASES={"default": database}, INSTALLED_APPS=apps, **hashers)
    django.setup()
    call_command("migrate", verbosity=0)


def add(name, password, active, roles):
    user = auth.get_user_model().objects.create_user(
        name, f"{name}@example.org", password, first_name="First", is_active=active
    )
    for role in roles:
        user.groups.create(name=role)


def admits(name, password):
    return auth.authenticate(username=name, password=password) is not None
