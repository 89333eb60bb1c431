"""Whether what a snippet printed is what its page shows."""

import json
import re
from decimal import Decimal

ANYTHING = "..."


def shows(language, shown, printed):
    if language != "json":
        return _text_matches(shown, printed)
    expected, actual = _documents(shown), _documents(printed)
    return 0 < len(expected) <= len(actual) and all(map(_matches, expected, actual))


def _text_matches(shown, printed):
    pieces = (r"\s+".join(map(re.escape, piece.split())) for piece in shown.split(ANYTHING))
    return re.fullmatch(".*".join(pieces), printed.strip(), re.DOTALL) is not None


def _documents(text):
    """The JSON values at the start of `text`: one, or several as in JSON Lines."""
    decoder, documents = json.JSONDecoder(parse_float=Decimal), []
    while text := text.strip():
        try:
            document, end = decoder.raw_decode(text)
        except ValueError:
            break
        documents.append(document)
        text = text[end:]
    return documents


def _matches(shown, actual):
    """Keys may be left out, and a number is right to one unit in the last digit shown."""
    if shown == ANYTHING:
        return True
    if isinstance(shown, dict) and isinstance(actual, dict):
        return all(key in actual and _matches(value, actual[key]) for key, value in shown.items())
    if isinstance(shown, list) and isinstance(actual, list):
        if shown[-1:] == [ANYTHING]:
            shown, actual = shown[:-1], actual[: len(shown) - 1]
        return len(shown) == len(actual) and all(map(_matches, shown, actual))
    if isinstance(shown, Decimal) and isinstance(actual, Decimal | int):
        return abs(shown - actual) <= Decimal(1).scaleb(shown.as_tuple().exponent)
    if type(shown) is int and isinstance(actual, Decimal):
        return abs(shown - actual) <= Decimal("0.5")
    if isinstance(shown, str) and isinstance(actual, str):
        return _text_matches(shown, actual)
    return shown == actual
