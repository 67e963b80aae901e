"""Limits on wrong guesses."""

import attrs

MAX_FAILURES = 10_000

_positive = attrs.validators.gt(0)
VALID_FAILURES = attrs.validators.and_(_positive, attrs.validators.le(MAX_FAILURES))


@attrs.frozen
class Limit:
    """Lock for `duration` seconds after `max_failures` failures within `window` seconds."""

    max_failures: int = attrs.field(validator=VALID_FAILURES)
    duration: float = attrs.field(default=60, validator=_positive)
    window: float = attrs.field(validator=_positive)

    @window.default
    def _as_long(self) -> float:
        return self.duration


#: After ten wrong secrets in a row, from any addresses, one more may be tried every five minutes.
#: The ordinary lockout alone would allow thousands of guesses a day at a six-digit code.
IN_A_ROW = Limit(max_failures=10, duration=300, window=86_400)
