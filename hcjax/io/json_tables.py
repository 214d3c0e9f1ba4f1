"""Reads a table from JSON: a list of objects, objects on lines of their own, or GeoJSON."""

import json
import re
from collections.abc import Iterator

from hcjax.core.errors import InputError
from hcjax.io.documents import Json, keep_repeats
from hcjax.io.spellings import shown, to_key

Record = dict[str, Json]

_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")
# WGS 84, and the American and European systems that lie within a few metres of it.
_IN_DEGREES = re.compile(r"CRS:?8[34]|\b(4326|4269|4258)\b")


def is_json(text: str) -> bool:
    return re.match(r"\s*(\[\s*[{\]]|\{)", text) is not None


def read_records(source: str, text: str) -> Iterator[Record]:
    """Yields each row by column. A GeoJSON point gives the columns `latitude` and `longitude`."""
    for found in _objects(source, text):
        if not isinstance(found, dict):
            raise InputError(f"{source}: each row must be an object, not {shown(found)}.")
        is_collection = found.get("type") == "FeatureCollection"
        if is_collection and found.get("crs") and not _IN_DEGREES.search(str(found["crs"])):
            raise InputError(f"{source}: its crs is not in degrees. Export it in WGS 84.")
        try:
            for row in found["features"] if is_collection else [found]:
                record = _feature_record(row) if row.get("type") == "Feature" else row
                for key in getattr(row.get("properties", row), "repeated", ()):
                    raise InputError(f"{source}: {shown(key)} is given twice in a row. Keep one.")
                yield record
        except InputError:
            raise
        except (LookupError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"{source}: not valid GeoJSON. Each of its features needs properties, and a "
                "geometry with a type and coordinates."
            ) from None


def _feature_record(feature: Record) -> Record:
    record, geometry = dict(feature.get("properties") or {}), feature.get("geometry")
    if "id" in feature and not {"name", "id"} & set(map(to_key, record)):
        record["id"] = feature["id"]
    if not geometry:
        return record
    points = {"Point": [geometry.get("coordinates")], "MultiPoint": geometry.get("coordinates")}
    if len(points := points.get(geometry["type"], [])) != 1:
        return record | {"geometry": geometry["type"]}
    # The point is what a map shows, so it goes over any copy of it among the properties.
    copies = ("x", "y", "latitude", "longitude", "lat", "lon")
    longitude, latitude, *_ = points[0]
    kept = {key: value for key, value in record.items() if to_key(key) not in copies}
    return kept | {"latitude": latitude, "longitude": longitude}


def _objects(source: str, text: str) -> Iterator[Json]:
    """Yields top-level values one by one, so that a long list needs little memory."""
    decoder, position, open_lists = json.JSONDecoder(object_pairs_hook=keep_repeats), 0, 0
    while gap := _BETWEEN_OBJECTS.match(text, position):
        open_lists += gap[0].count("[") - gap[0].count("]")
        if gap.end() == len(text):
            break
        try:
            found, position = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{source}: not JSON ({error}). Was it cut short? If it was edited, look for a "
                "missing comma or quote."
            ) from None
        yield found
    if open_lists:
        raise InputError(f"{source}: its list is not closed. Was it cut short?")
