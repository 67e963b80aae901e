"""django-cas-server, as one file: `python cas_site.py PORT`."""

import sys

import django
import waitress
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.urls import include, path

settings.configure(
    SECRET_KEY="test",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "cas.db"}},
    INSTALLED_APPS=["django.contrib.sessions", "django.contrib.staticfiles", "cas_server"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    CAS_AUTH_CLASS="cas_server.auth.TestAuthUser",
    CAS_TEST_USER="john",
    CAS_TEST_PASSWORD="cas-secret",
    CAS_TEST_ATTRIBUTES={
        "mail": "john@example.org",
        "groups": ["sales", "platform/administrators"],
    },
    CAS_NEW_VERSION_HTML_WARNING=False,
    CAS_NEW_VERSION_EMAIL_WARNING=False,
)
django.setup()
call_command("migrate", verbosity=0)

from cas_server.models import ReplaceAttributName, ServicePattern  # noqa: E402

pattern, _ = ServicePattern.objects.get_or_create(
    pattern=r"^http://127\.0\.0\.1:", single_log_out=True
)
ReplaceAttributName.objects.get_or_create(name="*", service_pattern=pattern)
urlpatterns = [path("cas/", include("cas_server.urls", namespace="cas_server"))]
waitress.serve(get_wsgi_application(), listen=f"127.0.0.1:{sys.argv[1]}")
