"""Text that holds one number or several, without mistaking a decimal comma for a separator."""

import re

from hjdist._base.errors import HjdistError, shortened
from hjdist._base.settings import Setting
from hjdist._sweep.campaign.parsing.entry import Word
from hjdist._sweep.campaign.parsing.quantities import SYMBOLS, with_joined_inverse_units

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d*)?[^\d, ]*")


def split_numbers(text: str, setting: Setting) -> tuple[list[str], bool]:
    """The numbers and ranges in the text, and whether it was written as a list."""
    tidy = " ".join(text.translate(SYMBOLS).split()).rstrip(";, ")
    bracketed = tidy[:1] + tidy[-1:] in ("[]", "()")
    body = tidy[1:-1].strip(";, ") if bracketed else tidy
    body = re.sub(r" ?([:*/^]) ?", r"\1", body)
    body = with_joined_inverse_units(body)
    body = re.sub(r"(?<=[\d.i)]) (?=[%°]|(?!pi)[a-z])", "", body, flags=re.IGNORECASE)  # a unit joins its number
    if _unclear(body, setting, bracketed=bracketed, from_shell=isinstance(text, Word)):
        raise HjdistError(
            f"'{setting.name}' is unclear: {shortened(text)!r} may hold a decimal comma or a thousands separator. "
            "Write a number as 0.5 or 1000, and a list as [1, 2] or 1.0,2.0."
        )
    items = re.split(r" ?[,;] ?| ", body) if body else []
    return items, bracketed or len(items) > 1


def _unclear(body: str, setting: Setting, *, bracketed: bool, from_shell: bool) -> bool:
    if re.search(r"\d,0\d|\d 0\d\d", body):
        return True
    plain_list = bracketed or from_shell
    if not plain_list and _THOUSANDS.fullmatch(body):
        return True
    if not re.search(r"\d,\d", body) or all("." in item for item in body.split(",")):
        return False
    if re.search(r"[ ;:]", body):  # something else separates the values, so these commas may not
        return True
    if plain_list:
        return not bracketed and setting.unit == "ratio" and bool(re.fullmatch(r"0,\d+%?|\d+,\d+%", body))
    return body.count(",") == 1
