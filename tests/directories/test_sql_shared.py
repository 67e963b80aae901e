"""Tables that another application writes too: its schemes, salts and columns."""

import base64
import hashlib
import hmac
import random
import re

import pytest
from passlib.hash import bcrypt, des_crypt, phpass

import loginmod
from loginmod import AccessDeniedError, ConfigError, PasswordRefusedError
from loginmod.directories import hashes
from loginmod.directories.hashes.labels import identify
from tests.servers.sql import execute
from tests.support import DATA, cheap_hash, outcome, typed

ROWS = [line.split("\t") for line in (DATA / "hashes.tsv").read_text("utf-8").splitlines()[1:]]
PHPASS = phpass.using(rounds=9, salt="abcdefgh").hash("old")
NEW = "seven otters mend a fence"
SELECT = "SELECT login, pw, salt FROM accounts WHERE login = :username"
UPDATE = "UPDATE accounts SET pw = :new_hash WHERE login = :user_id AND pw = :old_hash"


def setting(value):
    return {"update_password_query": UPDATE.replace(":new_hash", value)}


def sha256(*parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()


@pytest.fixture
def shared(stack, tmp_path):
    def shared(stored, salt=None, url=f"sqlite:///{tmp_path}/a.db", column="TEXT", **options):
        execute(
            url,
            f"CREATE TABLE accounts (login VARCHAR(9), pw VARCHAR(300), salt {column})",
            ("INSERT INTO accounts VALUES ('john', :pw, :salt)", {"pw": stored, "salt": salt}),
        )
        queries = {"password_query": SELECT, "update_password_query": UPDATE}
        options = {"type": "sql", "url": url, "upgrade_hashes": False} | queries | options
        web = {"public_url": "https://example.org", "chain": ["form", "password-link"]}
        security = stack("password", directories={"db": options}, web=web)
        shared.passwords, shared.url = security.passwords(), url
        shared.manager = loginmod.AuthenticationManager(security, "main")
        shared.stored = lambda: execute(url, "SELECT pw FROM accounts")[0][0]
        shared.login = lambda password: outcome(shared.manager.login, typed("john", password))
        return security.directory("db")

    return shared


class TestNewPasswords:
    @pytest.mark.parametrize("stored", [*{row[0]: row[2] for row in ROWS}.values(), PHPASS])
    def test_a_hash_has_the_label_scheme_and_cost_of_the_old_one(self, stored):
        scheme, _ = identify(stored, "auto")
        if scheme in ("yescrypt", "389_pbkdf2", "dovecot_pbkdf2", "des_crypt"):
            with pytest.raises(hashes.UnusableHashError, match="does not write"):
                hashes.hash_like(NEW, stored, "auto", hashes.UNSALTED)
            return
        new = hashes.hash_like(NEW, stored, "auto", hashes.UNSALTED)
        assert hashes.verify(NEW, new)
        assert len(new) == len(stored)

        def settings(text):
            # Node's package wrote argon2's costs in another order.
            return sorted(re.split("[$,]", re.sub(r"[A-Za-z0-9+/.]{8,}=*", "", text)))

        assert settings(new) == settings(stored)
        assert identify(new, "auto")[0] == scheme
        # These pack their costs into the first characters.
        packed = {"aspnet_identity": 16 if stored.startswith("AQ") else 1, "phpass": 4}.get(
            scheme, 0
        )
        assert new[:packed] == stored[:packed]

    @pytest.mark.parametrize("change", ["change_password", "reset_password"])
    def test_both_kinds_of_change_keep_the_scheme(self, shared, database_url, change):
        directory = shared("{bcrypt}" + bcrypt.using(rounds=5).hash("old"), url=database_url)
        getattr(directory, change)("john", *["old"] * (change == "change_password"), NEW)
        assert shared.stored().startswith("{bcrypt}$2b$05$")
        assert (shared.login(NEW), shared.login("old")) == ("ok", "BadCredentialsError")

    @pytest.mark.parametrize(
        ("stored", "form", "why"),
        [
            ("old", "plain", "does not write"),
            (des_crypt.using(salt="ab").hash("old"), "des-crypt", "does not write"),
            ("sha1$s$" + hashlib.sha1(b"sold").hexdigest(), "auto", "does not write"),
            ("", "auto", "no password"),
            ("!locked", "auto", "locked"),
        ],
    )
    def test_the_change_is_refused_if_that_cannot_be_done(self, shared, stored, form, why):
        with pytest.raises(AccessDeniedError) as refusal:
            shared(stored, password_format=form).reset_password("john", NEW)
        assert why in refusal.value.reason
        assert shared.stored() == stored

    def test_a_password_that_bcrypt_would_cut_is_refused(self, shared):
        directory = shared(old := bcrypt.using(rounds=4).hash("old"))
        with pytest.raises(PasswordRefusedError, match="72 bytes"):
            directory.change_password("john", "old", "é" * 37)
        assert shared.stored() == old
        directory.change_password("john", "old", "é" * 36)
        assert shared.login("é" * 36) == "ok"

    @pytest.mark.parametrize(
        ("options", "start"),
        [
            ({"upgrade_hashes": True}, "$argon2id$"),
            (setting("'argon2' || :new_hash"), "argon2$"),
            (setting("'{argon2}' || CAST(:new_hash AS TEXT)"), "{argon2}$argon2id$"),
        ],
    )
    def test_argon2id_is_written_where_it_is_expected(self, shared, options, start):
        shared(cheap_hash("old"), **options).change_password("john", "old", NEW)
        assert shared.stored().startswith(start)
        assert shared.login(NEW) == "ok"

    @pytest.mark.parametrize("label", ["{bcrypt}", "bcrypt$", "{CRYPT}"])
    def test_the_query_may_add_the_label_itself(self, shared, label):
        old = label + bcrypt.using(rounds=4).hash("old")
        shared(old, **setting(f"'{label}' || (:new_hash)")).change_password("john", "old", NEW)
        assert shared.stored().startswith(f"{label}$2b$04$")
        assert shared.login(NEW) == "ok"

    def test_but_not_to_a_hash_of_another_scheme(self, shared):
        directory = shared(old := cheap_hash("old"), **setting("'{bcrypt}' || :new_hash"))
        assert outcome(directory.change_password, "john", "old", NEW) == "AccessDeniedError"
        assert shared.stored() == old

    def test_nobody_is_offered_a_change_that_would_be_refused(self, shared):
        query = SELECT.replace("salt", "salt AS must_change")
        directory = shared("md5$s$" + hashlib.md5(b"sold").hexdigest(), password_query=query)
        assert not shared.passwords.can_change(shared.manager.login(typed("john", "old")))
        with pytest.raises(LookupError, match=r"old hash \(md5\$\)"):
            shared.passwords.create_link("john")
        execute(shared.url, "UPDATE accounts SET salt = '1'")
        with pytest.raises(loginmod.PasswordExpiredError) as expired:
            directory.authenticate("john", "old")
        assert not expired.value.can_change

    def test_a_link_outlasts_a_refusal(self, shared):
        shared(cheap_hash("old"))
        link = shared.passwords.create_link("john")
        execute(shared.url, "UPDATE accounts SET pw = '!locked'")
        tries = [outcome(shared.passwords.use_link, link, NEW) for _ in range(2)]
        assert tries == ["AccessDeniedError"] * 2


class TestSalt:
    @pytest.mark.parametrize(("position", "order"), [("before", 1), ("after", -1)])
    def test_it_goes_where_the_option_says(self, shared, database_url, position, order):
        stored = sha256(*["sälz".encode(), b"old"][::order])
        options = {"password_format": "sha256-hex", "salt_position": position}
        directory = shared(stored, "sälz", database_url, **options)
        assert [shared.login(each) for each in ("old", "sälzold", stored)].count("ok") == 1
        directory.change_password("john", "old", NEW)
        assert shared.stored() == sha256(*["sälz".encode(), NEW.encode()][::order])

    def test_it_may_be_binary(self, shared, database_url):
        column = "BYTEA" if database_url.startswith("postgresql") else "BLOB"
        salt, form = b"\xff\0\x80 ", {"password_format": "sha256-hex"}
        directory = shared(sha256(salt, b"old"), salt, database_url, column, **form)
        directory.change_password("john", "old", NEW)
        assert shared.stored() == sha256(salt, NEW.encode())

    def test_padding_does_not_stop_a_login_but_leaves_a_new_hash_in_doubt(self, shared, postgresql):
        url = postgresql.new_database()
        directory = shared(sha256(b"sold"), "s", url, "CHAR(8)", password_format="sha256-hex")
        assert shared.login("old") == "ok"
        assert outcome(directory.change_password, "john", "old", NEW) == "AccessDeniedError"

    def test_an_upgraded_hash_no_longer_uses_it(self, shared):
        shared(sha256(b"sold"), "s", password_format="sha256-hex", upgrade_hashes=True)
        assert shared.login("old") == "ok"
        assert shared.stored().startswith("$argon2id$")
        assert (shared.login("old"), shared.login("sold")) == ("ok", "BadCredentialsError")


class TestPepper:
    def peppered(self, password):
        return base64.b64encode(hmac.digest(b"key", password.encode(), "sha512"))[:72]

    def test_a_hash_that_was_made_without_normalising_verifies(self, shared):
        shared(bcrypt.using(rounds=4).hash(self.peppered("\N{MICRO SIGN}")), pepper="key")
        assert shared.login("\N{MICRO SIGN}") == "ok"

    def test_the_end_of_a_long_password_counts(self, shared):
        directory = shared(bcrypt.using(rounds=4).hash(self.peppered("old")), pepper="key")
        directory.change_password("john", "old", "x" * 80)
        assert (shared.login("x" * 80), shared.login("x" * 79)) == ("ok", "BadCredentialsError")

    def test_hashes_in_djangos_formats_have_none(self, shared):
        shared("bcrypt$" + bcrypt.using(rounds=4).hash("old"), pepper="key")
        assert shared.login("old") == "ok"

    def test_it_is_not_shown(self, shared):
        directory = shared(cheap_hash("old"), pepper="hunter2")
        assert "hunter2" not in repr((directory.options, directory.options.salting))


class TestAttributes:
    def query(self, columns):
        return f"SELECT login, pw, {columns} FROM accounts WHERE login = :username"

    def test_columns_become_attributes(self, shared, postgresql):
        query = self.query("'J '::char(9) AS Name, NULL AS mail, ARRAY['a', 'b'] AS tags, 7 AS n")
        wanted = {"name": "NAME", "mail": "mail", "tags": "tags", "n": "n", "id": "login"}
        url = postgresql.new_database()
        directory = shared(cheap_hash("old"), url=url, password_query=query, attributes=wanted)
        expected = {"name": ("J",), "tags": ("a", "b"), "n": ("7",), "id": ("john",)}
        assert dict(directory.authenticate("john", "old").attributes) == expected
        assert dict(directory.lookup("john").attributes) == expected

    @pytest.mark.parametrize(
        ("columns", "wanted", "why"),
        [
            ("1 AS mail", {}, "remove mail, or map it in attributes"),
            ("1 AS email", {"mail": "emial"}, "emial, which password_query does not select"),
            ("1 AS enabled", {"mail": "pw"}, "pw, which is the hash"),
        ],
    )
    def test_a_mistake_is_named(self, shared, columns, wanted, why):
        directory = shared(cheap_hash("old"), password_query=self.query(columns), attributes=wanted)
        with pytest.raises(loginmod.DirectoryUnavailableError, match=why):
            directory.lookup("nobody")


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"pepper": "key"}, "needs 'password_query'"),
        ({"attributes": {"mail": "email"}}, "needs password_query"),
        ({"password_query": SELECT, "pepper": ""}, "is empty"),
        ({"password_query": SELECT, "attributes": {"a": "Salt"}}, "must not copy the salt"),
    ],
)
def test_options_that_cannot_work_are_refused_at_load(stack, options, why):
    with pytest.raises(ConfigError, match=why):
        stack("password", directories={"db": {"type": "sql", "url": "sqlite://", **options}})


class TestAdvice:
    def test_none_leads_to_plain_for_a_digest_in_any_dress(self):
        chance = random.Random(28)
        forms = "{}", "{}:salt", "salt:{}", "ripemd160$salt${}", "*{}", "0x{}", "1000:{}", "U{}"
        for _ in range(300):
            digest = chance.randbytes(chance.choice([16, 20, 28, 32, 48, 64]))
            spellings = digest.hex(), digest.hex().upper(), base64.b64encode(digest).decode()
            urlsafe = base64.urlsafe_b64encode(digest).decode()
            for text in (*spellings, urlsafe, digest.hex(":"), digest.decode("latin-1")):
                assert "plain" not in hashes.why_unusable(chance.choice(forms).format(text), "auto")

    @pytest.mark.parametrize("form", hashes.DIGEST_FORMATS)
    def test_it_names_the_format_that_works(self, form):
        digest = hashlib.new(form.partition("-")[0], b"pw").digest()
        stored = digest.hex() if form.endswith("hex") else base64.b64encode(digest).decode()
        assert hashes.why_unusable(stored, "auto").endswith(f"password_format: {form}")

    @pytest.mark.parametrize(
        "stored", ["ripemd160$salt$" + "ab" * 20, "*" + "AB" * 20, "crypt$eW$eWjunlTtiLzAo"]
    )
    def test_an_unknown_scheme_is_not_plain_text_either(self, stored):
        assert not hashes.is_usable(stored, "plain")

    @pytest.mark.parametrize("password", ["hunter2", "my$ecret$", "a$b$c"])
    def test_a_password_still_is(self, password):
        assert hashes.why_unusable(password, "auto").endswith("password_format: plain")
        for text in (password, f"Pa$${password}_and_then_some"):
            assert hashes.verify(text, text, "plain")
