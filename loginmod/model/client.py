"""Where a login comes from."""

import contextlib
import ipaddress
import re
from collections.abc import Collection, Iterable
from typing import Self

import attrs

from loginmod.model.text import printable

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def parse_address(text: str | None) -> Address | None:
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address((text or "").strip().partition("%")[0])
        # A dual-stack server reports an IPv4 peer as ::ffff:192.0.2.7.
        return getattr(address, "ipv4_mapped", None) or address
    return None


def _ip(value: object) -> str | None:
    if not value:
        return None
    if (address := parse_address(str(value))) is None:
        raise ValueError("the client's ip is not an IPv4 or IPv6 address")
    return str(address)


def _user_agent(text: str) -> str:
    return printable(text[:255])[:255]


@attrs.frozen
class Client:
    """The browser or program that a login comes from."""

    ip: str | None = attrs.field(default=None, converter=_ip)
    """The IPv4 or IPv6 address, or None if it is unknown."""
    api: bool = False
    """True for a program, and False for a browser."""
    user_agent: str = attrs.field(default="", converter=_user_agent)
    """The user agent, with control characters escaped and cut to 255 characters."""

    def is_within(self, networks: Iterable["Network"]) -> bool:
        """True if the client's address is in one of the networks. False if it is unknown."""
        return within(self.ip, networks)


@attrs.frozen
class Network:
    """An address, or a range of them such as 192.0.2.0/24."""

    _range: ipaddress.IPv4Network | ipaddress.IPv6Network

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse an address or a CIDR range. Raise `ValueError` if the text is neither."""
        try:
            return cls(ipaddress.ip_network(text.strip()))
        except ValueError:
            raise ValueError(
                "expected an address, or a range that starts at its first address, "
                "such as 192.0.2.0/24 or 2001:db8::/32"
            ) from None

    def __str__(self) -> str:
        return str(self._range)

    def __contains__(self, address: Address) -> bool:
        return address in self._range


def is_subnet(one: Network, other: Network) -> bool:
    addresses = ipaddress.ip_network(str(one))
    return addresses[0] in other and addresses[-1] in other


LOOPBACK = Network.parse("127.0.0.0/8"), Network.parse("::1")


def within(ip: str | None, networks: Iterable[Network]) -> bool:
    """True if the address is in one of the networks. False if it is unknown."""
    address = parse_address(ip)
    return address is not None and any(address in network for network in networks)


def forwarded_for(header: str, proxies: Collection[Network]) -> Address | None:
    """Return the last address in an X-Forwarded-For header that is not a trusted proxy.

    The addresses before it come from the client, which can forge them.
    """
    address = None
    for hop in reversed(header.split(",")):
        # Some proxies add the port: 192.0.2.7:4711, [2001:db8::1]:4711.
        address = parse_address(re.sub(r"^\[(.*)\](?::\d+)?$|^([^:]*):\d+$", r"\1\2", hop.strip()))
        if address is None or not any(address in network for network in proxies):
            break
    return address
