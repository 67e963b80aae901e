"""A Django project behind the middleware, with the manual's settings."""

import asyncio
import sys
import time
import types

from django.test import override_settings

import loginmod
from tests.examples import documented


def configured(security, **options):
    manual = {}
    exec(documented("django.md", "middleware_settings.py").replace("from settings", "#"), manual)
    urls = sys.modules.setdefault("django_site_urls", types.ModuleType("django_site_urls"))
    given = {name: value for name, value in manual.items() if name.isupper()}
    # REST framework reads its settings when its views are first imported.
    with override_settings(**given):
        urls.urlpatterns = _patterns()
    return override_settings(
        **given, LOGINMOD={"security": security, **options}, ROOT_URLCONF=urls.__name__
    )


def handler(kind):
    from django.core.handlers.asgi import ASGIHandler
    from django.core.handlers.wsgi import WSGIHandler

    return {"wsgi": WSGIHandler, "asgi": ASGIHandler}[kind]()


def _patterns():
    from django.contrib import admin
    from django.contrib.auth.decorators import login_required, permission_required
    from django.http import JsonResponse, StreamingHttpResponse
    from django.urls import path
    from rest_framework import authentication, decorators, permissions, response

    def seen(request):
        user, session = request.user, loginmod.current_session()
        if "cart" in request.GET:
            request.session["cart"] = request.GET["cart"]
        if "save" in request.GET:
            user.save()
        own = {"Set-Cookie": request.GET["cookie"]} if "cookie" in request.GET else {}
        return JsonResponse(
            {
                "user": user.username or None,
                "current": session and session.identity.user_id,
                "roles": sorted(user.groups.filter().values_list("name", flat=True)),
                "rights": [user.is_superuser, *sorted(user.get_all_permissions())[:2]],
                "cart": request.session.get("cart"),
                "cookies": sorted(request.COOKIES),
            },
            headers=own,
        )

    @login_required
    async def seen_async(request):
        return JsonResponse({"user": (await request.auser()).username})

    def rest(*classes):
        @decorators.permission_classes([permissions.IsAuthenticated])
        def view(request):
            return response.Response({"user": request.user.username})

        view = decorators.authentication_classes(classes)(view) if classes else view
        return decorators.api_view(["GET", "POST"])(view)

    def stream(request):
        def ticks():
            while True:
                yield f"{loginmod.current_session().identity.user_id}\n"
                time.sleep(0.01)

        async def idle():
            yield f"{loginmod.current_session().identity.user_id}\n"
            await asyncio.Event().wait()

        return StreamingHttpResponse(idle() if hasattr(request, "scope") else ticks())

    return [
        path("", seen),
        path("private/page", seen),
        path("mine", login_required(seen)),
        path("async", seen_async),
        path("boss", permission_required("auth.add_user")(seen)),
        path("rest", rest()),
        path("rest/stock", rest(authentication.SessionAuthentication)),
        path("stream", stream),
        path("admin/", admin.site.urls),
    ]
