"""Messages that several of the filter's pages share."""

from loginmod.model.phrases import phrase
from loginmod.web.http.messages import MAX_FIELDS

#: For a form with a wrong CSRF token, which nearly always comes from an old tab.
STALE_FORM = phrase("This page had expired. Please try again.")
FAILED = phrase("That did not work")
LOGIN_EXPIRED = phrase(
    "Your sign-in has expired, because it took too long or was ended elsewhere. "
    "Please sign in again."
)
#: For a form that a login interrupted: on the login page, and then on the form's own page.
SIGN_IN_FIRST = phrase("Your last action was not done, because you have to sign in first.")
NOT_DONE = phrase(
    "Your last action was not done, because you had to sign in first. Please do it again."
)
UNAVAILABLE = phrase("This page is unavailable right now. Try again later.")
CRASH = phrase("Something went wrong. Try again later.")

_BAD, _TOO_LARGE = phrase("Bad request"), phrase("Request too large")
#: The heading and the text of the page for each status.
BY_STATUS = {
    400: (
        _BAD,
        phrase(
            "The body must be one JSON object, of up to %(count)s text fields.", count=MAX_FIELDS
        ),
    ),
    401: (phrase("Sign-in needed"), phrase("You need to sign in to see this page.")),
    403: (phrase("No access"), phrase("Your account may not open this page.")),
    404: (phrase("Not found"), phrase("There is no such page.")),
    405: (_BAD, phrase("This page does not take that kind of request.")),
    413: (_TOO_LARGE, phrase("The form that was sent is over the limit.")),
    414: (_TOO_LARGE, phrase("The address is over the limit.")),
    431: (_TOO_LARGE, phrase("A header is over the limit. Clearing cookies may help.")),
    500: (phrase("Something went wrong"), phrase("Try again later.")),
}
