"""The currency beside an amount: $5, CHF 418.50, 12,50 zł."""

import re

_SIGNS = "$€£¥₹₩₽₺₪₫₴₦₱฿"
# ISO 4217, without codes that are also words, as in "TOP 10" and "CUP 2".
_CODES = (
    "AED ARS AUD BDT BGN BHD BRL CAD CHF CLP CNY COP CRC CZK DKK DZD EGP ETB EUR GBP GHS HKD HRK "
    "HUF IDR ILS INR IQD IRR ISK JOD JPY KES KRW KWD KZT LKR MAD MXN MYR NGN NOK NPR NZD OMR PEN "
    "PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TND TRY TWD TZS UAH UGX USD UYU VND XAF XOF "
    "ZAR"
)
_ABBREVIATIONS = "Fr. SFr. kr kr. Kč zł Ft lei Rs Rs. Rp RM TL грн 円 元"
_NAMES = frozenset(f"{_CODES} {_ABBREVIATIONS}".split())
_CANDIDATE = re.compile(rf"[{_SIGNS}]|[^\W\d_]{{1,4}}[$.]?")
_DOLLAR = re.compile(r"[A-Z]{1,3}\$")
_DIGIT = re.compile(r"\d")


def split_currency(text: str) -> tuple[str | None, str]:
    """The currency in a tidied cell, if it has one, and the rest of the cell."""
    found = _CANDIDATE.search(text)
    if found and (found[0] in _SIGNS or found[0] in _NAMES or _DOLLAR.fullmatch(found[0])):
        before, after = text[: found.start()], text[found.end() :]
        if not (_DIGIT.search(before) and _DIGIT.search(after)):  # 12€50 is not 1250
            return found[0], before.rstrip() + after.lstrip()
    return None, text


def currency_of(text: str) -> str | None:
    return split_currency(text)[0]
