"""Telling amounts with units, such as `$12.50`, from words that begin with a number."""

import pyarrow as pa

from bknn_dask.values.guessing import share_matching

_FEW = 20
_DIGITS = r"[0-9][0-9.,' \x{a0}\x{202f}]*"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD"
_UNIT = r"%|°[CF]?|[mk]g|lbs?|oz|[mck]m|ft|mi|m[lL]|kWh?|mph|km/h| [gmlL]"
_SURE = rf"^[-+(]?(({_CURRENCY}) ?-?{_DIGITS}[kKM]?|{_DIGITS}({_CURRENCY}|{_UNIT}))\)?$"
_LIKELY = r"^[-+(<>~$€£¥ ]*[0-9][0-9.,' ]*(\)|-|[%$€£¥°]| \pL{1,4}|°\pL)?$"


def are_amounts(text: pa.Array, distinct: int) -> bool:
    """Among few `distinct` values, only a known unit counts: `2 door` and `<5` are levels."""
    if distinct > 1 and share_matching(text, _SURE) > 0.5:
        return True
    return (
        distinct > _FEW
        and share_matching(text, _LIKELY) > 0.5
        and share_matching(text, r"^[0-9' ]+$") < 0.5
    )
