"""The options that all of JBoss's password modules share, `password-stacking` above all."""

from loginmod.engine.flags import RULES
from loginmod.importer.output import Json, OptionReader, UntranslatableError


def stacks(source: OptionReader) -> bool:
    written = source.module.options.get("password-stacking", "")
    # JBoss does not trim the value, so with a space the module still checks the password.
    return source.word("password-stacking") == "usefirstpass" and written == written.strip()


def follows_shared_state(source: OptionReader) -> bool:
    """True if any user whom an earlier module has verified is in Java's shared state.

    Java accepts an already verified user only from a module that put them there. We accept one
    from any module.
    """
    earlier = source.earlier
    not_sharing = [each for each in earlier if not (each.shares or RULES[each.flag].pass_stops)]
    if not any(each.shares for each in earlier):
        return False
    return not not_sharing or any(each.certain for each in earlier)


def stacked_password(source: OptionReader, directory: Json, when_stacked: str = "") -> list[Json]:
    """Translate a password module, keeping password stacking only where it is safe."""
    shares = stacks(source)
    stacking = shares and follows_shared_state(source)
    if shares and not stacking and any(each.shares for each in source.earlier):
        # Java lets the stacked user pass here. Checking their password instead is stricter, unless
        # a failure leads on to further modules, or a pass gives roles that Java does not.
        if when_stacked == "pass" or (source.flag == "sufficient" and not source.is_last):
            raise UntranslatableError("it has password-stacking, and an earlier module does not")
        source.warn("password-stacking is left out: an earlier module without it would count too")
    source.refuse("inputValidator")
    source.ignore("principalClass", "throwValidateError", "legacyCreatePasswordHash", "debug")
    source.drop("unauthenticatedIdentity", "see the anonymous module")
    options = {"password_stacking": True, "when_stacked": when_stacked} if stacking else {}
    return source.password(directory, shares=shares, **options)
