"""The modules and steps that the drills which kill a process share."""

import loginmod
from loginmod.pausing.pauses import CLAIM_SECONDS, QUESTION_SECONDS
from tests.drills.killing import Victim
from tests.passwords import raised
from tests.support import cheap_hash

#: Seconds after which every paused login is due.
LATER = QUESTION_SECONDS + CLAIM_SECONDS + 1
TWO_QUESTIONS = f"{__name__}:TwoQuestions"


def new_user(node, name):
    tables = node.security.directory("local").users
    tables.add(name, None)
    tables.replace_hash(name, "", cheap_hash("secret"))
    return name


def answer(manager, asked, answers, **more):
    """Returns the next question."""
    return raised(loginmod.InputRequiredError, manager.resume, asked.ticket, answers, **more)


class Witness(loginmod.LoginModule):
    """Adds the name of each of its phases to a file."""

    proves_identity = False

    def login(self):
        return True

    def commit(self):
        return self._note("commit")

    def abort(self):
        return self._note("abort")

    def _note(self, phase):
        if Victim.current:
            Victim.current.before_write(f"a module's {phase}")
        with open(self.options["file"], "a") as file:
            print(phase, file=file)
        return True


class Witnesses:
    """The entries of several `Witness` modules, and what they have seen."""

    def __init__(self, folder, count=2):
        self._files = [folder / f"witness{number}" for number in range(count)]

    def __iter__(self):
        for file in self._files:
            yield {"module": f"{__name__}:Witness", "options": {"file": str(file)}}

    def forget(self):
        for file in self._files:
            file.write_text("")

    def phases(self, which):
        return self._files[which].read_text().split()

    def check_ending(self, node, user, *, was_paused):
        """Let the user's login run out. The first two witnesses must agree on how it ended."""
        sessions = node.sessions(user)
        node.wait(2 * LATER)
        last = [(self.phases(which) or ["nothing"])[-1] for which in (0, 1)]
        if was_paused:
            assert last in (["commit"] * 2, ["abort"] * 2), f"the modules' last calls: {last}"
        assert not sessions or last == ["commit"] * 2, "a session's login was aborted"
        assert not node.security.store.keys(node._realm.pauses.kind), "a pause was left"
        return last[0] if was_paused else "not yet paused"


class TwoQuestions(loginmod.LoginModule):
    proves_identity = False

    def login(self):
        for title in ("First", "Second"):
            word = self.challenge(title, word=loginmod.Callback("Word"))["word"]
            if word == "never":
                raise loginmod.AccessDeniedError
            if word != "right":
                raise loginmod.BadCredentialsError
        return True
