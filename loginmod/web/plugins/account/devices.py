"""Readable names for a user agent's browser and operating system."""

import functools
import re

_SYSTEMS = {"Mac OS X": "macOS", "Chrome OS": "ChromeOS"}


@functools.lru_cache(maxsize=256)
def browser_and_system(user_agent: str) -> tuple[str, str]:
    """Return names such as "Edge" and "Windows". One that is not known is ""."""
    # Imported here, so that listing the plugins does not compile its hundreds of patterns.
    import ua_parser

    browser, system = ua_parser.parse_user_agent(user_agent), ua_parser.parse_os(user_agent)
    # The library tells "Chrome Mobile iOS" from "Chrome", which the system's name does anyway.
    family = re.sub(r"^Mobile | (Mobile|iOS)\b", "", browser.family) if browser else ""
    return family, _SYSTEMS.get(system.family, system.family) if system else ""
