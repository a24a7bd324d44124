"""What people call the columns and tables."""

import re
import unicodedata

LONGEST_NAME = 100  # characters that are looked at; it bounds the work of the patterns
_SUBJECT = r"(subj|subject|sub|participant|part|ppt|pp|person|patient|sid|pid)s?(id|no|nr|num|number|code|name)?"
_ROLES = {
    "subject": re.compile(_SUBJECT),
    "id": re.compile(r"id|name"),  # the participant only where no column says so more clearly
    "trial": re.compile(r"trials?(id|no|nr|n|num|number|index)?"),
    "choice": re.compile(r"choices?|decks?|deck(choice|chosen|selected)|(chosen|selected)deck"),
    "gain": re.compile(r"wi|(gain|win|reward)s?(amount)?|won|winnings"),
    "loss": re.compile(r"lo|loss(es|amount)?|lose|lost|penalty|punishment"),
}
_SUMMARY = re.compile(
    r"(.*[\s_])?((sub)?tota(l|ls|al|le)|sums?|summe|somme|gesamt|means?|average|avg|median|sd|std|mittelwert|moyenne):?"
)
TRIAL_PARTS = ("choice", "gain", "loss")


def column_role(name: str) -> str | None:
    without_unit = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKC", name[:LONGEST_NAME]).lower())
    letters = re.sub(r"[\W_]", "", without_unit)
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(letters)), None)


def is_summary(label: str) -> bool:
    """Whether this is how a row of totals or means is labelled: Total, Grand total, 007 Mean."""
    return bool(_SUMMARY.fullmatch(label[:LONGEST_NAME].lower()))


def same_letters(name: str) -> str:
    """A key under which é is one name, whether it is stored as one character or, as on a Mac, as two."""
    return unicodedata.normalize("NFC", name)


def bare_letters(name: str) -> str:
    """A key under which Ann, ANN, Ánn and "Ann." are one name, and 1.1 and 11 are two."""
    return re.sub(r"(?<!\d)[\W_]|[\W_](?!\d)", "", unicodedata.normalize("NFKD", name).casefold())


def table_role(label: str) -> tuple[str, str] | None:
    """What a wide table holds and the set it belongs to: lo_100 gives ("loss", "100")."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W_]", label)]
    found = [(role, word) for word in words if (role := column_role(word)) in TRIAL_PARTS]
    if len({role for role, _ in found}) != 1:
        return None
    role_words = [word for _, word in found]
    return str(found[0][0]), "_".join(word for word in words if word not in role_words)
