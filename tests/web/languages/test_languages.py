"""Choosing a language, the built-in catalogues, and a site's own."""

import html
import random
import re
import unicodedata

import pytest
from babel.messages.extract import DEFAULT_KEYWORDS, extract_from_dir
from babel.messages.frontend import parse_mapping_cfg
from babel.messages.pofile import read_po

import loginmod
from loginmod.model.text import plain_code
from loginmod.web.languages import catalogues, language, tags
from tests.own_modules import own
from tests.passwords import CHANGING, LOCAL, twice
from tests.support import ROOT, code
from tests.web.filter.test_questions import ANSWERS
from tests.web.plugins.test_account import shown
from tests.web.sites import alert, wsgi_only

FOLDER = ROOT / "loginmod" / "web" / "languages"
SHIPPED = ["de", "fr", "es", "ja", "zh", "ar"]


def first_of(texts):
    return texts if isinstance(texts, str) else texts[0]


@pytest.fixture(scope="module")
def texts():
    with (FOLDER / "loginmod.pot").open("rb") as file:
        return {first_of(message.id) for message in read_po(file)} - {""}


def test_the_template_lists_the_texts_of_the_code(texts):
    with (FOLDER / "babel.cfg").open() as file:
        methods, options = parse_mapping_cfg(file)
    keywords = DEFAULT_KEYWORDS | {"phrase": None, "counted": (1, 2)}
    found = extract_from_dir(ROOT / "loginmod", methods, options, keywords)
    assert {first_of(each[2]) for each in found} == texts, "run `make catalogues`"


@pytest.mark.parametrize("tag", SHIPPED)
def test_a_catalogue_is_complete_and_says_who_made_it(texts, tag):
    entries = catalogues.built_in(tag)
    assert {entry.originals[0] for entry in entries} == texts
    for entry in entries:
        names = [set(catalogues.PLACEHOLDER.findall(x[-1])) for x in (entry.originals, entry.forms)]
        assert (names[1], all(entry.forms)) == (names[0], True), entry.originals
    assert "machine translation" in (FOLDER / f"{tag}.po").read_text().partition("\n")[0]


@pytest.mark.parametrize(
    ("header", "chosen"),
    [
        ("", "fr"),
        ("nl, *;q=0.1", "fr"),
        ("de-CH, en;q=0.9", "de"),
        ("en;q=0.5, DE", "de"),
        ("pt", "pt-BR"),
        ("zh-Hans-CN,zh;q=0.9", "zh"),
        ("de;q=0, en;q=0.1", "en"),
        ("fr;q=0, *", "de"),
        (";;,q=,\0,en;q=x", "fr"),
    ],
)
def test_the_choice(header, chosen):
    assert tags.choose(header, ["fr", "de", "en", "pt-BR", "zh"]) == chosen


@wsgi_only
def test_without_the_key_every_page_is_english(site):
    assert (
        '<html lang="en" dir="ltr">' in site().get("/login", headers={"Accept-Language": "de"}).text
    )


@wsgi_only
def test_no_english_is_left_on_the_way_through_the_pages(site, host):
    visitor = site(
        *("form", "remember-me", "account", "password-link"),
        modules=[
            CHANGING,
            "remember-me",
            "api-token",
            {"module": "totp", "options": {"enroll": True}},
        ],
        directories=LOCAL,
        languages=["ar", "en"],
        public_url=host.url,
    )
    visitor.security.users().add("john", "secret")
    visitor.security.users().set_password("john", "secret", must_change=True)
    pages = [
        visitor.sign_in(password="wrong"),
        visitor.delete("/login"),
        visitor.sign_in(at="/account"),
    ]

    def sends(**fields):
        pages.append(visitor.submit(pages[-1], **fields))

    sends(code="1")
    sends(code=code(shown(pages[-1]).replace(" ", "")))
    sends()
    sends(**twice("short"))
    sends(**twice())
    sends(button="token-create", name="john", days="0")
    sends(button="app-remove")
    pages += [visitor.get("/logout"), visitor.sign_out(), visitor.get("/password")]
    sends(link="dead")
    for page in pages:
        assert '<html lang="ar" dir="rtl">' in page.text
        text = re.sub(r'(?s)<(style|script|dd class="value").*?</\w+>|<.*?>', " ", page.text)
        assert set(re.findall("[A-Za-z]{3,}", html.unescape(text))) <= {"john", "Python"}


OWN = """
msgid ""
msgstr ""
"PO-Revision-Date: 2026-01-01T10:00:00Z\\n"

msgid "Sign in"
msgstr "<Einloggen>"

msgid "Before you <b>start</b>"
msgstr "Bevor Sie anfangen"

msgid "blue & green"
msgstr "blau & grün"

msgid "I accept the %(what)s"
msgstr "%(what)s: zu 100 % ja"

msgctxt "newsletter"
msgid "Sign in"
msgstr "Abonnieren"

msgid "Total: %(price).2f"
msgstr "Summe: %(price).2f"

#, fuzzy
msgid "Nickname"
msgstr "Falsch"
"""


@wsgi_only
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["de.po", "DE_ch.PO", "de_CH_1996.po", "de/LC_MESSAGES/site.po"])
def test_a_site_changes_a_phrase_and_translates_its_own_question(site, tmp_path, name, encoding):
    (file := tmp_path / "texts" / name).parent.mkdir(parents=True)
    file.write_text(OWN, encoding, newline="\r\n")
    visitor = site(modules=["password", own("Terms")], languages=["de_CH"], translations="texts")
    page = visitor.get("/login").text
    assert all(text in page for text in ('lang="de-CH"', "&lt;Einloggen&gt;", "Passwort"))
    asked = visitor.post("/login", json={"username": "john", "password": "secret"}).json()
    assert (asked["title"], asked["fields"]["agree"]["prompt"]) == (
        "Bevor Sie anfangen",
        "terms: zu 100 % ja",
    )
    page = visitor.sign_in()
    assert all(
        t in page.text
        for t in ("Bevor Sie", 'value="blue &amp; green"', "blau &amp; grün", "Nickname")
    )
    assert visitor.submit(page, **ANSWERS).json()["attributes"]["team"] == ["blue & green"]


@wsgi_only
def test_a_site_adds_a_language_and_translates_its_template(site, tmp_path):
    (tmp_path / "he.po").write_text('msgid "Hi %(name)s"\nmsgstr "100% שלום %(name)s"\n')
    (tmp_path / "message.html").write_text(
        '{{ dir }} {{ text }} {% trans name="<b>" %}Hi {{ name }}{% endtrans %} '
        '{{ _("Hi %(name)s", name="<i>") }}'
    )
    page = site(languages=["he"], translations=".", templates=".").delete("/login")
    assert page.text.startswith("rtl This page does not")
    assert page.text.endswith("100% שלום &lt;b&gt; 100% שלום \u2068&lt;i&gt;\u2069")


@wsgi_only
def test_a_count_chooses_the_plural_of_a_finished_text(site):
    checks = [{"check": "brute-force", "options": {"max_failures": 1, "duration": 120}}]
    visitor = site(languages=["ar"], domain={"checks": checks})
    visitor.sign_in(password="wrong")
    (entry,) = (each for each in catalogues.built_in("ar") if "minutes" in each.originals[-1])
    assert alert(visitor.sign_in()) == entry.forms[2]


@pytest.mark.parametrize("text", ["Remove my data", "Tap on your phone", "Ends soon", "100% sure"])
def test_a_sites_untranslated_prompt_is_not_taken_for_one_of_ours(text, tmp_path):
    (tmp_path / "de.po").write_text('msgid "%(browser)s on %(system)s"\nmsgstr "%(browser)s"')
    german = language.load(["de"], tmp_path)["de"]
    assert german.translate(text) == text
    assert (german.translate("End"), german.own.translate("End")) == ("Beenden", "End")


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("de.po", '\nmsgid "A"\nmsgstr "%(b)s"', r"de\.po:2: the translation has %\(b\)s"),
        ("de.po", 'msgid "A"\nmsgstr "B"\nnonsense', r"de\.po:3: expected a line"),
        ("de.po", 'msgid "A"\nmsgstr "B', r"de\.po:2: "),
        ("de.po", 'msgid "A"\nmsgstr B', r"de\.po:2: "),
        ("de.po", 'msgid ""\nmsgstr "Plural-Forms: nplurals=2; plural=n/0;\\n"', "Plural-Forms"),
        ("de.po", 'msgid "A %(b)s"\nmsgstr "%(b) B"', r"de\.po:1: the translation has %\(b\),"),
        ("german.po", "", "name a catalogue after its language"),
        ("fr.po", "", "nl, which is not built in"),
    ],
)
def test_mistakes_are_found_at_load(stack, tmp_path, name, text, why):
    (tmp_path / name).write_text(text)
    with pytest.raises(loginmod.ConfigError, match=why):
        stack("password", web={"languages": ["de", "nl"], "translations": "."})


def test_a_code_is_the_same_in_any_digits_with_any_spaces():
    chance, characters = random.Random(7), [chr(point) for point in range(0x20000)]
    zeros = [ord(each) for each in characters if unicodedata.decimal(each, None) == 0]
    gaps = [each for each in characters if each.isspace()] + ["", "\u200b", "\u200f"]
    for _ in range(500):
        digits = f"{chance.randrange(10**6):06}"
        typed = (chr(chance.choice(zeros) + int(each)) + chance.choice(gaps) for each in digits)
        assert plain_code("".join(typed)) == digits
    assert plain_code(" red fox 7 ") == "red fox 7"
