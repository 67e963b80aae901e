import base64
import contextlib
import os
import re
import socket
import ssl
import warnings

from tests.servers.certificates import issue
from tests.servers.process import Server, free_port, program, unavailable

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import ldap3

SUFFIX = "dc=example,dc=org"
PEOPLE, GROUPS = f"ou=people,{SUFFIX}", f"ou=groups,{SUFFIX}"
READER = f"cn=reader,{SUFFIX}"


def person(uid, password="secret", dn=None, classes=(), **more):
    fields = {"objectClass": ["inetOrgPerson", *classes], "uid": uid, "cn": uid, "sn": "x"}
    return dn or f"uid={uid},{PEOPLE}", fields | {"userPassword": password} | more


def group(name, *members, **more):
    dns = [m if "=" in m else f"uid={m},{PEOPLE}" for m in members]
    return f"cn={name},{GROUPS}", {"objectClass": "groupOfNames", "cn": name, "member": dns} | more


def unit(name, suffix=SUFFIX):
    return f"ou={name},{suffix}", {"objectClass": "organizationalUnit", "ou": name}


def ldif(entries):
    def line(name, value):
        data = value if isinstance(value, bytes) else str(value).encode()
        return f"{name}:: {base64.b64encode(data).decode()}\n"

    return "\n".join(
        line("dn", dn)
        + "".join(
            line(k, v) for k, vs in fields.items() for v in (vs if isinstance(vs, list) else [vs])
        )
        for dn, fields in entries
    )


@contextlib.contextmanager
def outsider(host, port, user, password):
    """A connection that is not the product's, for changing the directory."""
    server = ldap3.Server(
        host, port, use_ssl=True, tls=ldap3.Tls(validate=ssl.CERT_NONE), get_info=None
    )
    connection = ldap3.Connection(server, user, password, auto_bind=True, raise_exceptions=True)
    try:
        yield connection
    finally:
        connection.unbind()


class OpenLDAP(Server):
    def __init__(
        self,
        entries,
        *,
        settings="",
        overlays="",
        names=(),
        logged=True,
        access="",
        own_password="none",
    ):
        super().__init__()
        self.tls_port, self.names, self.logged = free_port(), names, logged
        self.url, self.tls_url = (
            f"ldap://127.0.0.1:{self.port}",
            f"ldaps://127.0.0.1:{self.tls_port}",
        )
        self.access = access or "access to * by * read"
        self.own_password = own_password
        self.entries, self.settings, self.overlays = entries, settings, overlays

    def prepare(self):
        slapadd = program("slapadd", "slapd")
        self.ca_file, certificate, key = issue(self.folder, *self.names)
        (self.folder / "data").mkdir()
        schemas = "".join(
            f"include /etc/ldap/schema/{name}.schema\n"
            for name in ("core", "cosine", "inetorgperson", "nis")
        )
        (self.folder / "slapd.conf").write_text(f"""{schemas}
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload ppolicy
moduleload memberof
TLSCACertificateFile {self.ca_file}
TLSCertificateFile {certificate}
TLSCertificateKeyFile {key}
{self.settings}
database mdb
suffix {SUFFIX}
rootdn cn=admin,{SUFFIX}
rootpw admin
directory {self.folder}/data
maxsize 1000000000
dbnosync
index objectClass,uid,mail,member,uniqueMember,memberUid,gidNumber eq
access to attrs=userPassword by anonymous auth by self {self.own_password} by * none
{self.access}
{self.overlays}
""")
        base = [
            (SUFFIX, {"objectClass": "domain", "dc": "example"}),
            unit("people"),
            unit("groups"),
            (
                READER,
                {
                    "objectClass": "person",
                    "cn": "reader",
                    "sn": "x",
                    "userPassword": "reader-secret",
                },
            ),
        ]
        self.run(slapadd, "-q", "-f", "slapd.conf", input=ldif(base + self.entries))

    def command(self):
        level, urls = "256" if self.logged else "0", f"{self.url} {self.tls_url}"
        return [program("slapd", "slapd"), "-d", level, "-f", "slapd.conf", "-h", urls]

    def ready(self):
        # slapd starts to listen on its two ports one after the other.
        with socket.socket() as probe:
            has_tls = not self.tls_url or probe.connect_ex(("127.0.0.1", self.tls_port)) == 0
        return has_tls and super().ready()

    def admin(self):
        return outsider("127.0.0.1", self.tls_port, f"cn=admin,{SUFFIX}", "admin")

    def count(self, pattern):
        return len(re.findall(pattern, self.log.read_text(errors="replace")))

    def binds(self, uid):
        return self.count(rf'BIND dn="uid={uid},[^"]*" method=128')

    def options(self, **more):
        """A directory's YAML. None leaves a key out."""
        options = {
            "type": "ldap",
            "urls": [self.tls_url],
            "ca_file": str(self.ca_file),
            "bind_dn": READER,
            "bind_password": "reader-secret",
            "user_base": PEOPLE,
            "group_base": GROUPS,
        }
        return {key: value for key, value in (options | more).items() if value is not None}


class ActiveDirectory(Server):
    """Samba as a domain controller. It takes the standard ports, and so needs root."""

    ROOT = "DC=corp,DC=example,DC=org"
    PASSWORD = "Admin-Secret-1"

    def prepare(self):
        self.port = 636
        tool = program("samba-tool", "samba-ad-dc")
        if os.geteuid() != 0:
            unavailable("Samba's domain controller needs root")
        if self.ready():
            unavailable("port 636 is taken, and Samba cannot use another")
        self.ca_file, certificate, key = issue(self.folder)
        (self.folder / "empty.conf").touch()
        kerberos = self.folder / "krb5.conf"
        kerberos.write_text("[libdefaults]\ndns_lookup_kdc = false\ndns_lookup_realm = false\n")
        self.environment = {"KRB5_CONFIG": str(kerberos)}
        options = {
            "interfaces": "127.0.0.1",
            "bind interfaces only": "yes",
            "server services": "ldap",
            "vfs objects": "dfs_samba4 acl_xattr xattr_tdb",
            "xattr_tdb:file": self.folder / "xattr.tdb",
            "pid directory": self.folder,
            "ncalrpc dir": self.folder / "ncalrpc",
            "winbindd socket directory": self.folder / "winbindd",
            "log file": self.folder / "samba.log",
            "tls cafile": self.ca_file,
            "tls certfile": certificate,
            "tls keyfile": key,
        }
        self.run(
            *(tool, "domain", "provision", "-s", "empty.conf", f"--targetdir={self.folder}"),
            *("--server-role=dc", "--realm=CORP.EXAMPLE.ORG", "--domain=CORP", "--host-name=dc1"),
            *("--host-ip=127.0.0.1", f"--adminpass={self.PASSWORD}"),
            *(f"--option={name}={value}" for name, value in options.items()),
        )
        self.conf = next(
            p for p in (self.folder / "etc/smb.conf", self.folder / "empty.conf") if p.exists()
        )
        text = re.sub(r"(?m)^\s*dns forwarder.*\n", "", self.conf.read_text())
        self.conf.write_text(text.replace("[global]", "[global]\nold password allowed period = 0"))

    def command(self):
        return [program("samba", "samba"), "-i", "-M", "single", "-s", self.conf]

    def admin(self):
        return outsider("127.0.0.1", 636, "Administrator@corp.example.org", self.PASSWORD)
