"""What an import inferred, what it lacks, and the guesses that only the user may allow."""

from collections.abc import Iterable

from spectra_torch.errors import InputError, suggest

GUESSES = {
    "ranks": "take the last number in each file's name as its rank",
    "groups": "take each such call to be among all ranks, or among consecutive ranks if its size is known",
    "splits": "spread each sender's bytes in proportion to what each rank received, or else evenly",
    "roots": "take the group's first rank as the root",
    "peers": "let each rank without a trace send like the average rank with one",
}
RECAPTURE = "Capture with `spectra run --capture-only`, or profile every rank on a recent torch with record_shapes=True"


class Findings:
    def __init__(self, accepted: Iterable[str]) -> None:
        self._accepted = {word.strip().lower() for words in accepted for word in words.split(",")}
        for word in self._accepted - {*GUESSES, "all"}:
            raise InputError(f"--assume: unknown guess {word!r}: {suggest(word, [*GUESSES, 'all'])}")
        self._notes: dict[str, str] = {}
        self._guesses: dict[str, str] = {}

    def note(self, kind: str, text: str) -> None:
        self._notes.setdefault(kind, text)

    def guess(self, kind: str, lack: str) -> None:
        """The caller goes on with the guess, so that one message can list everything that is missing."""
        self._guesses.setdefault(kind, lack)

    def _lacks(self) -> str:
        return "".join(f"\n  {lack}. The guess {kind!r} would {GUESSES[kind]}." for kind, lack in self._guesses.items())

    def refuse_unaccepted(self) -> None:
        if "all" not in self._accepted and not self._accepted.issuperset(self._guesses):
            raise InputError(
                f"these traces cannot give a matrix without guessing:{self._lacks()}\n{RECAPTURE}. "
                f"To accept the guesses and mark the run as estimated, add --assume {','.join(self._guesses)}"
            )

    def in_context(self, error: InputError) -> InputError:
        """A wrong guess is the likeliest cause of a contradiction."""
        if not self._guesses:
            return error
        return InputError(
            f"these traces cannot give a matrix:{self._lacks()}\nEven with those guesses, {error}\n{RECAPTURE}"
        )

    @property
    def estimated(self) -> bool:
        return bool(self._guesses)

    @property
    def notes(self) -> tuple[str, ...]:
        guesses = (f"ESTIMATED: {lack}; the import had to {GUESSES[kind]}" for kind, lack in self._guesses.items())
        return (*guesses, *self._notes.values())
