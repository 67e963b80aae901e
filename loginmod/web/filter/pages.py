"""The filter's pages, from templates that a site can replace."""

from pathlib import Path

import jinja2
from markupsafe import Markup

from loginmod.formats.text import read_text
from loginmod.model.errors import ConfigError
from loginmod.web.http.messages import Response
from loginmod.web.languages.language import ENGLISH, Language

_BUILT_IN = Path(__file__).parent / "templates"

#: The policy omits form-action, which would block the redirect from a form to a provider.
POLICY = (
    "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "font-src 'self'; base-uri 'none'; frame-ancestors 'none'"
)
#: How a page loads the passkey script. Users' text is escaped, and so cannot contain this.
_SCRIPT_TAG = "<script data-passkey-script "
#: These values are translated before a template gets them, so a site's own need not do that.
_TEXTS = ("title", "heading", "text", "error", "notice", "label")


class Pages:
    """Loads and renders the page templates.

    A template in `folder` replaces the built-in template of the same name, and can extend it as
    `loginmod/NAME`.
    """

    def __init__(self, folder: Path | None, policy: str) -> None:
        if folder and not folder.is_dir():
            raise ConfigError("there is no such folder", str(folder))
        files = {
            name: path
            for path in _BUILT_IN.iterdir()
            for name in (path.name, f"loginmod/{path.name}")
        }
        own = sorted(folder.glob("*.[hH][tT][mM][lL]")) if folder else []
        files |= {path.name.lower(): path for path in own if not path.name.startswith(".")}
        self._loader = jinja2.DictLoader({name: read_text(path) for name, path in files.items()})
        self._environments: dict[Language, jinja2.Environment] = {}
        for name, path in files.items():
            try:
                if path in own:
                    self._environment(ENGLISH).get_template(name)
            except jinja2.TemplateSyntaxError as error:
                raise ConfigError(error.message or "", str(path), error.lineno) from None
        self._headers = [
            ("Content-Type", "text/html; charset=utf-8"),
            ("Content-Security-Policy", " ".join(policy.split())),
            ("Referrer-Policy", "same-origin"),
            ("X-Content-Type-Options", "nosniff"),
            ("X-Frame-Options", "DENY"),
        ]

    def _environment(self, language: Language) -> jinja2.Environment:
        # One for each language, since an imported macro sees the globals but not a page's values.
        if language not in self._environments:
            environment = jinja2.Environment(
                loader=self._loader,
                autoescape=True,
                trim_blocks=True,
                lstrip_blocks=True,
                extensions=["jinja2.ext.i18n"],
            )
            environment.policies["ext.i18n.trimmed"] = True
            environment.filters["strong"] = Markup("<strong>{}</strong>").format
            environment.globals.update(
                gettext=language.gettext,
                ngettext=language.ngettext,
                lang=language.tag,
                dir=language.direction,
            )
            self._environments[language] = environment
        return self._environments[language]

    def render(
        self, template: str, status: int, values: dict[str, object], language: Language
    ) -> Response:
        for name in _TEXTS:
            if isinstance(values.get(name), str):
                values[name] = language.translate(values[name])
        page = self._environment(language).get_template(template).render(values)
        headers = dict(self._headers) | {"Content-Language": language.tag}
        # Only a page that needs the script may run one. A site's own policy is left as it is.
        if _SCRIPT_TAG in page and headers["Content-Security-Policy"] == POLICY:
            headers["Content-Security-Policy"] += "; script-src 'self'"
        return Response(status, page.encode(errors="replace"), list(headers.items()))
