"""The manual's directories for other applications' tables, beside the real applications."""

import re

import pytest
import yaml

from loginmod import AuthenticationManager
from loginmod.directories import hashes
from tests.servers.applications import Application
from tests.servers.sql import execute, with_driver
from tests.support import DATA, ROOT, outcome, typed

# Unicode normalisation changes the first two words.
OLD, NEW = "pässwörd ﬁve o'clock", "séven ﬁsh mend a fence"
BY_ADDRESS = "flask-security", "fastapi-users"
MANUAL = {
    name: options
    for block in re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs/applications.md").read_text())
    for name, options in yaml.safe_load(block)["directories"].items()
}


@pytest.fixture
def from_the_manual(stack, monkeypatch):
    def load(name, url, **changes):
        monkeypatch.setenv("APP_DB_URL", url)
        monkeypatch.setenv("SECURITY_PASSWORD_SALT", "site-wide sälz")
        options = MANUAL[name] | changes
        if url.startswith("mysql"):
            for key in filter(lambda key: key.endswith("_query"), options):
                options[key] = options[key].replace('"user"', "user")
        return stack("password", directories={"app": options}, edition=2)

    return load


def share(application, security, name):
    """Each of the two logs john in, before and after loginmod has changed his password."""
    john = "john@example.org" if name in BY_ADDRESS else "john"
    manager = AuthenticationManager(security, "main")
    assert outcome(manager.login, typed(john, NEW)) == "BadCredentialsError"
    session = manager.login(typed(john, OLD))
    assert application.call("admits", "john", OLD)
    security.passwords().change(session, OLD, NEW)
    assert application.call("admits", "john", NEW)
    assert not application.call("admits", "john", OLD)
    assert manager.login(typed(john, NEW)).identity == session.identity
    return session.identity


@pytest.mark.parametrize("name", ["django", "flask-appbuilder", *BY_ADDRESS])
def test_loginmod_and_the_application_share_its_tables(from_the_manual, database_url, name):
    with Application(name.replace("-", "_")) as application:
        # Django's default hasher takes half a second, so only one database tries it.
        quick = name == "django" and not database_url.startswith("sqlite")
        application.call("start", with_driver(database_url), quick and "Argon2PasswordHasher")
        application.call("add", "john", OLD, True, ["staff", "editors"])
        application.call("add", "mary", OLD, False, [])
        security = from_the_manual(name, database_url)
        john = share(application, security, name)
    roles = {"superuser"} if name == "fastapi-users" else {"staff", "editors"}
    assert {each.group for each in john.memberships} == {f"/{role}" for role in roles}
    names = {} if name in BY_ADDRESS else {"first_name": ("First",)}
    assert dict(john.attributes) == {"mail": ("john@example.org",), **names}
    assert john.stable_id
    directory = security.directory("app")
    assert directory.lookup(john.user_id).attributes == john.attributes
    mary = john.user_id.replace("john", "mary")
    assert outcome(directory.authenticate, mary, OLD) == "AccountDisabledError"


@pytest.mark.parametrize(
    ("name", "scheme", "changes"),
    [
        ("django", "BCryptSHA256PasswordHasher", {}),
        ("django", "ScryptPasswordHasher", {}),
        ("flask-appbuilder", "pbkdf2:sha256:1000", {}),
        ("flask-security", "bcrypt", {}),
        ("flask-security", "pbkdf2_sha512", {}),
        ("flask-security", "pbkdf2_sha512", {"upgrade_hashes": True}),
    ],
)
def test_so_they_do_with_another_scheme(from_the_manual, tmp_path, name, scheme, changes):
    with Application(name.replace("-", "_")) as application:
        application.call("start", url := f"sqlite:///{tmp_path}/app.db", scheme)
        application.call("add", "john", OLD, True, [])
        assert share(application, from_the_manual(name, url, **changes), name)


def test_the_hashes_of_werkzeug_2_verify_and_it_verifies_ours():
    with Application("werkzeug2") as werkzeug:
        for method in ("md5", "sha1", "sha224", "sha256", "sha512", "sha3_256", "blake2b"):
            stored = werkzeug.call("generate", OLD, method)
            for unmarked in ("auto", "plain"):
                assert hashes.verify(OLD, stored, unmarked)
                assert not hashes.verify(stored, stored, unmarked)
            if method not in ("md5", "sha1"):
                new = hashes.hash_like(NEW, stored, "auto", hashes.UNSALTED)
                assert werkzeug.call("check", new, NEW)
        assert hashes.verify(OLD, werkzeug.call("generate", OLD, "plain"), "plain")


def test_wordpress(from_the_manual, mariadb):
    rows = (line.split("\t") for line in (DATA / "hashes.tsv").read_text("utf-8").splitlines())
    password, stored = next(row[1:] for row in rows if row[2].startswith("$wp$"))
    roles = 'a:3:{s:6:"editor";b:1;s:6:"author";b:0;s:17:"not_administrator";b:1;}'
    execute(
        url := mariadb.new_database(),
        "CREATE TABLE wp_users (ID BIGINT, user_login VARCHAR(60), user_pass VARCHAR(255),"
        " user_email VARCHAR(100), display_name VARCHAR(250))",
        "CREATE TABLE wp_usermeta (user_id BIGINT, meta_key VARCHAR(255), meta_value LONGTEXT)",
        ("INSERT INTO wp_users VALUES (7, 'john', :pw, 'j@example.org', 'John')", {"pw": stored}),
        "INSERT INTO wp_users VALUES (8, 'mallory', '', 'john', '')",
        ("INSERT INTO wp_usermeta VALUES (7, 'wp_capabilities', :roles)", {"roles": roles}),
    )
    directory = from_the_manual("wordpress", url).directory("app")
    john = directory.authenticate("J@example.org", password)
    assert (john.user_id, john.attribute("display_name")) == ("john", "John")
    assert [each.group for each in john.memberships] == ["/editor"]
    assert directory.lookup("john") == john
