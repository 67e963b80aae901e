"""Real systems that check passwords: MIT Kerberos, Linux-PAM and FreeRADIUS.

Each knows john by `PASSWORD`, and its `entry()` gives a stack entry that uses it. PAM and RADIUS
also know mary, who is then asked for a code: `CODES[0]` at first.
"""

import contextlib

from tests.servers.process import External, Server, debian_file, program
from tests.servers.sso import Kdc

PASSWORD = "pässword-to-look-for"
SHARED_SECRET = "shared-to-look-for"
#: The first HOTP values of the key in RFC 4226, appendix D.
CODES = ["755224", "287082", "359152"]


class PasswordKdc(Kdc):
    def prepare(self):
        super().prepare()
        users = {
            "guarded": "+requires_preauth",
            "stale": "-pwexpire yesterday",
            "fresh": "+needchange",
            "gone": "-expire yesterday",
            "barred": "-allow_tix",
            "careless": "+requires_preauth -policy strict",
            "disabled": "",
        }
        self.admin(
            "addpol -maxfailure 2 strict",
            *(f"cpw -pw {PASSWORD} {name}" for name in ("john", "john/admin", "stranger")),
            *(f"addprinc -pw {PASSWORD} {flags} {name}" for name, flags in users.items()),
        )

    def admin(self, *commands):
        self.run(program("kadmin.local", "krb5-admin-server"), input="\n".join(commands))

    def entry(self, **options):
        options = {"realm": self.REALM, "keytab": str(self.keytab)} | options
        return {"module": "kerberos-password", "options": options}

    def down(self):
        return self.stopped()


class PamService(External):
    """A service in a folder of its own, so that the system's PAM files play no part."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        users = ["john", "mary", "stranger", "disabled"]
        (folder / "passwords").write_text("".join(f"{u}:{PASSWORD}:site\n" for u in users))
        self.password = f"{self.wrapper_module('matrix')} passdb={folder}/passwords"
        self.rules(
            f"auth requisite {self.password}",
            "auth sufficient pam_succeed_if.so quiet user != mary",
            f"auth required {self.one_time_code()}",
            f"account required {self.password}",
        )

    def wrapper_module(self, name):
        return debian_file(f"lib/*/pam_wrapper/pam_{name}.so", "libpam-wrapper")

    def one_time_code(self, file="codes"):
        """pam_oath, which takes each of `CODES` once."""
        (self.folder / file).write_text(f"HOTP mary - {b'12345678901234567890'.hex()}\n")
        module = debian_file("lib/*/security/pam_oath.so", "libpam-oath")
        return f"{module} usersfile={self.folder / file} window=3"

    def rules(self, *lines):
        (self.folder / "site").write_text("".join(f"{line}\n" for line in lines))

    def entry(self, **options):
        options = {"service": "site", "config_dir": str(self.folder)} | options
        return {"module": "pam", "options": options}

    @contextlib.contextmanager
    def down(self):
        before = (self.folder / "site").read_text()
        self.rules("auth required pam_debug.so auth=authinfo_unavail")
        yield
        self.rules(before)


class FreeRadius(Server):
    """Its users behave as their names say. A State is good only at the server that made it."""

    def prepare(self):
        self.address = f"127.0.0.1:{self.port}"
        self.program = debian_file("sbin/freeradius", "freeradius")
        (self.folder / "requests").touch()

        def challenge(state, message):
            return f"""
                update reply {{
                    &State := "{self.port}-{state}"
                    &Reply-Message := "{message}"
                }}
                update control {{
                    &Response-Packet-Type := Access-Challenge
                }}
                handled"""

        def answered(state, answer):
            return f'&State == "{self.port}-{state}" && &User-Password == "{answer}"'

        (self.folder / "radiusd.conf").write_text(f"""
            libdir = {self.program.parent.parent}/lib/freeradius
            logdir = {self.folder}
            run_dir = {self.folder}
            pidfile = {self.folder}/pid
            proxy_requests = no
            security {{
                reject_delay = 0
                status_server = yes
            }}
            client tests {{
                ipaddr = 127.0.0.1
                secret = {SHARED_SECRET}
                require_message_authenticator = yes
            }}
            modules {{
                pap {{
                }}
                always handled {{
                    rcode = handled
                }}
                always reject {{
                    rcode = reject
                }}
                linelog {{
                    filename = {self.folder}/requests
                    format = "%{{User-Name}} %{{NAS-Identifier}} %{{Calling-Station-Id}}"
                }}
            }}
            server default {{
                listen {{
                    type = auth
                    ipaddr = 127.0.0.1
                    port = {self.port}
                }}
                authorize {{
                    linelog
                    if (&User-Name != "unsigned") {{
                        update reply {{
                            &Message-Authenticator := 0x00
                        }}
                    }}
                    if (&User-Name == "nobody") {{
                        reject
                    }}
                    elsif (&User-Name == "endless") {{ {challenge("again", "Once more")}
                    }}
                    elsif (!&State) {{
                        if (&User-Password != "{PASSWORD}") {{
                            reject
                        }}
                        if (&User-Name == "mary" || &User-Name == "twice") {{
                            {challenge("first", "Enter your code")}
                        }}
                    }}
                    elsif ({answered("first", CODES[0])}) {{
                        if (&User-Name == "twice") {{ {challenge("second", "Enter your code")}
                        }}
                    }}
                    elsif (!({answered("second", CODES[1])})) {{
                        reject
                    }}
                    update control {{
                        &Auth-Type := Accept
                    }}
                    update reply {{
                        &Filter-Id += "editors"
                        &Filter-Id += "platform/administrators"
                        &Class += "sales"
                        &Class += 0xff00fe
                    }}
                    Autz-Type Status-Server {{
                        update reply {{
                            &Message-Authenticator := 0x00
                        }}
                        update control {{
                            &Auth-Type := Accept
                        }}
                    }}
                }}
                authenticate {{
                    pap
                }}
            }}
        """)

    def command(self):
        self.log.write_text("")
        dictionary = debian_file("share/freeradius/dictionary", "freeradius-common")
        return [self.program, "-X", "-d", self.folder, "-D", dictionary.parent]

    def ready(self):
        return "Ready to process requests" in self.log.read_text(errors="replace")

    def requests(self):
        """The name, NAS and client's address of each request since the last call."""
        lines = (self.folder / "requests").read_text().splitlines()
        (self.folder / "requests").write_text("")
        return [line.split() for line in lines]

    def entry(self, **options):
        options = {"servers": [self.address], "secret": SHARED_SECRET} | options
        return {"module": "radius", "options": options}

    def down(self):
        return self.stopped()
