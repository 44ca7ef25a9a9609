"""Single values that JSON lacks, such as dates and NaN, as exact JSON values and back."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnet.errors import Caution


class Scalar(NamedTuple):
    type: type
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def write_zone(zone: Any) -> str | float | None:
    """A time zone's name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and offset is None:
        raise TypeError(f"the time zone {zone!r}")
    return name or offset.total_seconds()


def read_zone(zone: str | float | None) -> datetime.tzinfo | None:
    """The time zone behind `write_zone`."""
    if zone is None:
        return None
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return datetime.timezone(datetime.timedelta(seconds=zone))


def _read_timestamp(parts: list) -> pd.Timestamp:
    ticks, unit, zone = parts
    moment = pd.Timestamp(np.datetime64(ticks, unit))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(read_zone(zone))


def _read_datetime(parts: list) -> datetime.datetime:
    moment = datetime.datetime.fromisoformat(parts[0])
    return moment if parts[1] is None else moment.astimezone(read_zone(parts[1]))


SCALARS = {
    "Caution": Scalar(Caution, lambda each: [str(each), each.code], lambda parts: Caution(*parts)),
    "float": Scalar(float, repr, float),
    "complex": Scalar(complex, repr, complex),
    "bytes": Scalar(bytes, bytes.hex, bytes.fromhex),
    "decimal": Scalar(decimal.Decimal, str, decimal.Decimal),
    "uuid": Scalar(uuid.UUID, str, uuid.UUID),
    "range": Scalar(range, lambda each: [each.start, each.stop, each.step], lambda parts: range(*parts)),
    "NA": Scalar(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": Scalar(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "date": Scalar(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": Scalar(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "datetime": Scalar(
        datetime.datetime, lambda each: [each.isoformat(), write_zone(each.tzinfo)], _read_datetime
    ),
    "timedelta": Scalar(
        datetime.timedelta,
        lambda each: [each.days, each.seconds, each.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "Timestamp": Scalar(
        pd.Timestamp,
        lambda each: [int(each.asm8.view("i8")), each.unit, write_zone(each.tz)],
        _read_timestamp,
    ),
    "Timedelta": Scalar(
        pd.Timedelta,
        lambda each: [int(each.asm8.view("i8")), each.unit],
        lambda parts: pd.Timedelta(np.timedelta64(*parts)),
    ),
    "Period": Scalar(
        pd.Period,
        lambda each: [each.ordinal, each.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
}
